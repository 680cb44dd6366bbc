"""A MkDocs hook: a link to a file outside docs/ leads to a page that shows the file.

So the same Markdown works in the repository and on the site.
"""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
UPWARDS = re.compile(r"(?<=\]\()\.\./[^)#\s]+")


def _outside(page: File, link: str) -> str | None:
    """The path within the repository, if the link leaves docs/."""
    name = Path(os.path.normpath(Path("docs", page.src_uri).parent / link))
    return None if name.parts[0] == "docs" else name.as_posix()


def on_files(files: Files, config: Any) -> Files:
    pages = files.documentation_pages()
    linked = {_outside(page, link) for page in pages for link in UPWARDS.findall(page.content_string)}
    for name in sorted(filter(None, linked)):
        path = ROOT / name
        if path.is_file():  # a link to any other is left for the strict build to report
            text = f"# `{name}`\n\n````{path.suffix[1:]}\n{path.read_text(encoding='utf-8')}````\n"
            files.append(File.generated(config, f"source/{name}.md", content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def redirected(link: re.Match[str]) -> str:
        name = _outside(page.file, link[0])
        return link[0] if name is None else f"{'../' * page.file.src_uri.count('/')}source/{name}.md"

    return UPWARDS.sub(redirected, markdown)
