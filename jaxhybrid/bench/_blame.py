"""An exception in one line, with its place in the user's own code."""

import sysconfig
import traceback
from pathlib import Path

_LIBRARIES = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib", "purelib", "platlib")]
_LIBRARIES.append(Path(__file__).resolve().parents[1])
_LONGEST = 300


def described(error: BaseException) -> str:
    """Such as "NameError: name 'y' is not defined (mine.py, line 7)"."""
    message, places = (
        str(error),
        [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)],
    )
    if isinstance(error, SyntaxError) and error.filename:
        message = error.msg
        places.append((error.filename, error.lineno))
    text = f"{type(error).__name__}: {message}".splitlines()[0][:_LONGEST].strip()
    for file, line in reversed(places):
        if _is_the_users(file):
            return f"{text} ({Path(file).name}, line {line})"
    return text


def _is_the_users(file: str) -> bool:
    path = Path(file).resolve()
    installed = "site-packages" in path.parts or any(path.is_relative_to(folder) for folder in _LIBRARIES)
    return not (installed or file.startswith("<"))
