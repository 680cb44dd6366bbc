"""What `replicate` and `sweep` found."""

from pathlib import Path
from typing import Any, NamedTuple


class Findings(NamedTuple):
    paragraphs: list[str]  # in Markdown
    figure: Any
    picture: Path  # where the figure is saved, with the CSV beside it

    def __str__(self) -> str:
        return "\n\n".join([*self.paragraphs, f"Wrote {self.picture} and {self.picture.with_suffix('.csv')}."])
