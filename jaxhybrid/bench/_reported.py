"""What the papers report, copied from their text. None of these figures is ours."""

from typing import NamedTuple


class Shares(NamedTuple):
    """Percentages of a paper's runs: solved, with the fewest iterations, and with the least time."""

    solved: int | None = None
    iterations: int | None = None
    time: int | None = None


SHARES = {
    "2014": {
        "bfgs": Shares(84),
        "bfgs-cg": Shares(99, 68, 52),
        "cg-prp": Shares(80),
        "cg-fr": Shares(75),
        "cg-hs": Shares(65),
    },
    "2017": {"broyden": Shares(86), "cg-broyden": Shares(91, 76, 79)},
    "2018": {
        "bfgs-cg": Shares(),
        "bfgs-ban": Shares(98, 47, 19),
        "bfgs-prp": Shares(97),
        "bfgs-fr": Shares(96),
        "bfgs-hs": Shares(86),
        "bfgs-ls": Shares(85),
        "bfgs-dy": Shares(84),
        "bfgs-cd": Shares(79),
    },
}

# Iterations on each run of the paper's collection, in its order. None is the paper's "F".
ITERATIONS: dict[str, dict[str, tuple[int | None, ...]]] = {
    "1999": {
        "bfgs": (20, 31, 55, 23, 27, 20, 32, 34, 39, 10, 11, None),
        "h1": (20, 31, 55, 21, 25, 20, 23, 18, 39, 7, 8, 18),
        "h2": (None, 28, 56, 21, 21, 24, 26, 30, 51, 10, 10, 20),
    },
    "2022": {
        "wmlscd": (19, 22, 24, 96, 104, 107, 109),
        "wmmdl": (19, 22, 24, 95, 104, 108, 111),
        "wh-bfgs-cg": (5, 5, 5, 47, 66, 69, 70),
    },
}

# The final ‖g‖ of the same runs.
GRADIENT_NORMS = {
    "2022": {
        "wmlscd": (8.0732e-7, 5.8263e-7, 6.4631e-7, 9.6801e-7, 9.9132e-7, 9.1391e-7, 9.8675e-7),
        "wmmdl": (8.0732e-7, 5.8263e-7, 6.4631e-7, 9.5309e-7, 9.9369e-7, 9.2334e-7, 9.5399e-7),
        "wh-bfgs-cg": (1.4372e-8, 8.2976e-8, 1.8554e-7, 8.4400e-8, 8.4827e-7, 8.2027e-7, 7.9846e-7),
    }
}
