"""Progress bars."""

import functools
from typing import Any


def bar_class() -> Any:
    """tqdm's bar for a terminal or a notebook."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm: pip install 'jaxhybrid[progress]'.") from error
    return tqdm


class Bar:
    """A progress bar with f and ‖g‖ that opens at its first update. A compiled program may run it many times."""

    def __init__(self, unit: str, total: int | None = None) -> None:
        self._open = functools.partial(bar_class(), total=total, unit=unit)
        self._bar: Any = None

    def show(self, count: int, fun: Any, gnorm: Any, *, last: bool = False) -> None:
        if self._bar is None:
            self._bar = self._open()
        self._bar.set_postfix_str(f"f={float(fun):.6g}, ‖g‖={float(gnorm):.2g}", refresh=False)
        self._bar.update(int(count) - self._bar.n)
        if last:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
