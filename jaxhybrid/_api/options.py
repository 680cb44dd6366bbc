"""The keywords that every solve takes."""

import difflib
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypedDict

from jaxhybrid._arrays import Number
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.tailoring import Memory


class Options(TypedDict, total=False):
    """The keywords that `multistart`, `init` and `step` share with `minimize`."""

    method: str | Method
    gtol: Number | None
    rtol: Number | None
    lower: Any
    upper: Any
    fixed: Any
    zero: Callable[..., Any] | None
    nonnegative: Callable[..., Any] | None
    maxiter: int | None
    maxfev: int | None
    xtol: Number | None
    ftol: Number | None
    max_step: Number | None
    memory: Memory
    preconditioner: Callable[..., Any] | None
    inexact_derivatives: bool
    has_aux: bool
    autodiff: Literal["reverse", "forward"]
    value_and_grad: bool


# What other libraries call it, and what to write here.
_ELSEWHERE = {
    "tol": "Use `rtol` for the share of f that may remain, or `gtol` for the norm of the gradient.",
    "jac": "The gradient comes from autodiff. If `fun` returns (value, gradient), pass `value_and_grad=True`.",
    "options": "Pass its entries as keywords, such as `maxiter=100` and `gtol=1e-6`.",
    "bounds": "Use `lower=` and `upper=`, each like x or a number. For pairs: `lower, upper = zip(*bounds)`.",
    "constraints": "Use `zero=` for equalities and `nonnegative=` for inequalities, each a function like `fun`.",
    "verbose": "Use `progress=True` for a bar, or a `callback`.",
    "disp": "Use `progress=True` for a bar, or print the result.",
    "hess": "No Hessian is needed. A first inverse Hessian goes in `hess_inv0`.",
    "max_steps": "Use `maxiter`.",
    "maxfun": "Use `maxfev`.",
}


def refuse_unknown(keywords: Iterable[str], also_known: Iterable[str] = ()) -> None:
    """Raise for a keyword that is no option, with the one that the caller probably wants."""
    known = [*Options.__annotations__, *also_known]
    for name in keywords:
        if name not in known:
            near = [f"Did you mean `{match}`?" for match in difflib.get_close_matches(name, known, n=1)]
            advice = _ELSEWHERE.get(name) or " ".join([*near, f"The solver's options are: {', '.join(known)}."])
            raise TypeError(f"Unknown keyword `{name}`. {advice}")
