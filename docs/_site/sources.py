"""A MkDocs hook: a link to a file outside docs/ leads to a page that shows the file.

So the same Markdown works in the repository and on the site.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
OUTSIDE = re.compile(r"\]\(\.\./([^)#\s]+)")


def on_files(files: Files, config: Any) -> Files:
    linked = {name for page in files.documentation_pages() for name in OUTSIDE.findall(page.content_string)}
    for name in sorted(linked):
        path = ROOT / name
        if path.is_file():  # a link to any other is left for the strict build to report
            text = f"# `{name}`\n\n````{path.suffix[1:]}\n{path.read_text(encoding='utf-8')}````\n"
            files.append(File.generated(config, f"source/{name}.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return OUTSIDE.sub(r"](source/\1.md", markdown)
