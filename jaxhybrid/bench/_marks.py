"""The apostrophe that makes a spreadsheet take a cell as text."""

import re
import unicodedata

# What a spreadsheet would change: a formula, its own mark, a truth value, or the likes of a number, a date or a time.
_AT_RISK = re.compile(r"[=+\-−@'].*|true|false|[.,]?\d[\d .,:/%e+\-]*", re.IGNORECASE | re.DOTALL)


def marked(text: str) -> str:
    return f"'{text}" if _is_at_risk(text) else text


def unmarked(cell: str) -> str:
    """The inverse of `marked`. A cell from which a spreadsheet has taken the mark stays as it is."""
    return cell[1:] if cell.startswith("'") and _is_at_risk(cell[1:]) else cell


def _is_at_risk(text: str) -> bool:
    # Some spreadsheets take the full-width signs for the plain ones.
    return _AT_RISK.fullmatch(unicodedata.normalize("NFKC", text)) is not None
