"""Tables and pictures: printed, and written to the folder `results`."""

import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

FOLDER = Path("results")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """In Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, *paragraphs: str, figure: Any = None) -> None:
    machine = f"JAX {jax.__version__}, Python {platform.python_version()}, {jax.devices()[0].device_kind}"
    text = "\n\n".join([f"## {name} ({machine}, {os.cpu_count()} cores)", *paragraphs]) + "\n"
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.md").write_text(text, encoding="utf-8")
    if figure is not None:
        figure.savefig(FOLDER / f"{name}.png", dpi=90)
    print(text, flush=True)


def relative(costs: Sequence[float], reference: Sequence[float]) -> float:
    """The geometric mean of the ratios, where both are finite."""
    both = np.isfinite(costs) & np.isfinite(reference)
    return float(np.exp(np.mean(np.log(np.array(costs)[both] / np.array(reference)[both])))) if both.any() else np.nan
