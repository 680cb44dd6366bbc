"""The keywords of a named method, and changing the method by them."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from jaxhybrid import curvature, directions, linesearch
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._util.part import Part

P = TypeVar("P", bound=Part)

# A method has the keywords of its parts. Each sets the field of the same name; no other field can be set.
_KEYWORDS: dict[type, tuple[str, ...]] = {
    Method: ("direction", "curvature", "search", "stopping", "safeguarded", "conjugate", "diagonal", "rescaled"),
    Stopping: ("gtol", "rtol", "xtol", "ftol", "maxiter", "maxfev", "max_step"),
    directions.ConjugateGradient: ("coefficient",),
    directions.ThreeTerm: ("coefficient",),
    directions.Momentum: ("coefficient", "sign"),
    directions.Hybrid: ("eta", "adaptive", "term"),
    directions.QuasiNewtonSteepest: ("eta", "delta", "adaptive"),
    directions.Switching: ("newton_first", "adaptive"),
    directions.Restarting: ("rule",),
    directions.MMDL: ("mu",),
    directions.HagerZhang: ("theta", "floor"),
    curvature.Dense: ("member",),
    curvature.TwoSided: ("inverse", "member"),
    curvature.Broyden: ("phi", "scaled"),
    curvature.LimitedMemory: ("pairs", "conjugate", "diagonal"),
    linesearch.Wolfe: ("c1", "c2", "strong", "growth", "flat", "t_max", "first_step"),
    linesearch.Armijo: ("c1", "shrink", "t_max", "first_step"),
    linesearch.Bisection: ("c1", "c2", "t_max", "first_step"),
    linesearch.CubicBracketing: ("t_max", "first_step"),
    linesearch.FixedStep: ("t",),
    linesearch.FromDecrease: ("newton",),
}
_MAY_BE_NONE = ("curvature", *_KEYWORDS[Stopping])


def _keywords(part: Any, within: tuple[str, ...] = ()) -> Iterator[tuple[str, Any, tuple[str, ...]]]:
    """Each keyword, its value, and the keywords of the parts that it lies within."""
    for keyword in _KEYWORDS.get(type(part), ()):
        yield keyword, getattr(part, keyword), within
        yield from _keywords(getattr(part, keyword), (*within, keyword))


def changed(part: P, changes: Mapping[str, Any]) -> P:
    """`part` with those of the `changes` that are its keywords, or keywords of the parts within it."""
    fields = {}
    for keyword in _KEYWORDS.get(type(part), ()):
        if keyword in changes:
            fields[keyword] = changes[keyword]
        elif isinstance(getattr(part, keyword), Part):
            fields[keyword] = changed(getattr(part, keyword), changes)
    return part.replace(**fields)


def configured(
    name: str, method: Method, settings: Mapping[str, Any], symbols: Mapping[str, str], others: Iterable[str] = ()
) -> Method:
    """`method` with the caller's settings.

    `symbols` gives the keyword that each of a paper's symbols stands for. `others` are keywords that set no field,
    for the list in a message.
    """
    words = {keyword: symbol for symbol, keyword in symbols.items() if keyword not in settings}
    known = {keyword for keyword, _, _ in _keywords(method)}
    changes = {}
    for word, value in settings.items():
        keyword = symbols.get(word, word)
        if keyword not in known:
            offered = {words.get(key, key) for key in known} | set(others)
            near = "".join(f" Did you mean `{match}`?" for match in difflib.get_close_matches(word, offered, 1, 0.7))
            raise TypeError(f"{name!r} has no setting `{word}`.{near} It has: {', '.join(sorted(offered))}.")
        if keyword != word and keyword in settings:
            raise TypeError(f"`{word}` and `{keyword}` are the same setting. Give one of them.")
        changes[keyword] = value
    if changes.get("rtol") is not None:  # it replaces the paper's definition of success
        changes.setdefault("gtol", None)
    with _in_words(words):
        _refuse_senseless(method, changes)
        result = changed(method, changes)
        _refuse_options_of_pairs(result, changes)
    return result


@contextlib.contextmanager
def _in_words(words: Mapping[str, str]) -> Iterator[None]:
    """Within it, an error calls each field by the word that the caller knows it by."""
    try:
        yield
    except (TypeError, ValueError) as error:
        error.args = (re.sub(r"`(\w+)`", lambda field: f"`{words.get(field[1], field[1])}`", str(error)),)
        raise


def _refuse_senseless(method: Method, changes: Mapping[str, Any]) -> None:
    for keyword, _, within in _keywords(method):
        if keyword not in changes:
            continue
        if replaced := [outer for outer in within if outer in changes]:
            raise ValueError(f"`{keyword}` has no effect: `{replaced[0]}` replaces the part that it belongs to.")
        if changes[keyword] is None and keyword not in _MAY_BE_NONE:
            raise TypeError(f"`{keyword}` must not be None. Leave it out for its default.")


def _refuse_options_of_pairs(method: Method, changes: Mapping[str, Any]) -> None:
    model = method.curvature
    for keyword in ("conjugate", "diagonal"):
        if changes.get(keyword) and model is not None and (model.is_dense or not model.learns):
            raise ValueError(f"`{keyword}` has no effect: it is an option of limited memory, which this method lacks.")
