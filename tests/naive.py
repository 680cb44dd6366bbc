"""The five papers in plain NumPy, as references. Nothing here imports the library.

B is kept as a matrix and solved with, and each line search is an inner loop. Where a paper leaves a gap, the
reading is the one in docs/appendix/methods.md.
"""

import collections
import functools

import numpy as np
from numpy.linalg import norm, solve


def coefficients(g, g0, d, alpha, mu=1.5):
    """Every β of the papers, for a step of length alpha along d that changed the gradient from g0 to g."""
    y, s = g - g0, alpha * d
    with np.errstate(all="ignore"):
        b = {
            "fr": norm(g) ** 2 / norm(g0) ** 2,
            "prp": g @ y / norm(g0) ** 2,
            "hs": g @ y / (y @ d),
            "dy": norm(g) ** 2 / (y @ d),
            "ls": -(g @ y) / (g0 @ d),
            "cd": -(norm(g) ** 2) / (g0 @ d),
            "ban": -(g @ y) / (g0 @ y),
            "2014": g @ g0 / (g @ d),
            "2017": g @ g / (g @ d),
        }
        top = norm(g) ** 2 - norm(g) / norm(g0) * abs(g @ g0)
        dhsdl = top / (mu * abs(g @ d) + d @ y) - alpha * (g @ s) / (d @ y)
        dlsdl = top / (mu * abs(g @ d) - d @ g0) - alpha * (g @ s) / (d @ y)
    return b | {
        "lscd": max(0, min(b["ls"], b["cd"])),
        "h1": max(0, min(b["prp"], b["fr"])),
        "h2": max(0, min(b["hs"], b["dy"])),
        "mmdl": max(0, min(dhsdl, dlsdl)),
    }


def broyden(B, s, y, phi=0.0):
    """2017 paper, 3, with sᵀBs for its misprinted sᵀBy. φ = 0 is 2014, 7; 2018, 3.2; and 2022, 2.15."""
    v = y / (s @ y) - B @ s / (s @ B @ s)
    return B - np.outer(B @ s, s @ B) / (s @ B @ s) + np.outer(y, y) / (s @ y) + phi * (s @ B @ s) * np.outer(v, v)


def inverse_bfgs(H, s, y):
    """1999 paper, 1.7."""
    sy = s @ y
    return H + (1 + y @ H @ y / sy) * np.outer(s, s) / sy - (np.outer(s, y @ H) + np.outer(H @ y, s)) / sy


def armijo(line, f0, slope0, s, beta, sigma):
    """2014 paper, 3. `line(t)` gives the value and the slope at t."""
    t = s
    while not f0 - line(t)[0] >= -sigma * t * slope0:
        t *= beta
    return t


def wolfe(line, f0, slope0, s, decrease, curvature, longest=np.inf):
    """2022 paper, 2.4, and 2018 paper, 3.13 and 3.14; by doubling and then bisecting."""
    t, short, long = s, 0.0, np.inf
    while True:
        f, slope = line(t)
        if f > f0 + decrease * t * slope0:
            long = t
        elif slope < curvature * slope0 and t < longest:
            short = t
        else:
            return t
        t = (short + long) / 2 if long < np.inf else min(2 * t, longest)


def cubic_bracketing(line, f0, slope0):
    """1999 paper, 5.10 and 5.11; by doubling and then fitting a cubic to the ends of the bracket."""
    t, short, long = 1.0, (0.0, f0, slope0), None
    while True:
        f, slope = line(t)
        if f >= f0:
            long = t, f, slope
        elif slope <= slope0:
            short = t, f, slope
        else:
            return t
        if long is None:
            t *= 2
            continue
        width = long[0] - short[0]
        hermite = [[0, 0, 0, 1], [0, 0, 1, 0], [1, 1, 1, 1], [3, 2, 1, 0]]
        cubic = np.poly1d(solve(hermite, [short[1], short[2] * width, long[1], long[2] * width]))
        (minimiser,) = (root for root in cubic.deriv().roots if cubic.deriv(2)(root) > 0)
        t = short[0] + np.clip(minimiser, 0.1, 0.9) * width


class Run:
    """The iterates of one run, its evaluations, and a count of the branches that it took."""

    def __init__(self, objective, x0):
        self.objective, self.xs, self.nfev, self.events = objective, [np.array(x0, float)], 1, collections.Counter()

    def search(self, rule, d):
        """The step length that `rule` finds along d from the last iterate."""
        x = self.xs[-1]

        def line(t):
            self.nfev += 1
            f, g = self.objective(x + t * d)
            return f, g @ d

        (f0, g0), before = self.objective(x), self.nfev
        t = rule(line, f0, g0 @ d)
        self.events["retry"] += self.nfev > before + 1
        return t


def _search_of(paper, p):
    if paper in (2014, 2017):
        return functools.partial(armijo, s=p.get("s", 1.0), beta=p.get("beta", 0.5), sigma=p.get("sigma", 0.1))
    if paper == 2022:
        return functools.partial(wolfe, s=p.get("s", 0.5), decrease=p["rho"], curvature=p["sigma"], longest=1.0)
    if "rho" in p or p.get("wolfe"):
        return functools.partial(wolfe, s=p.get("s", 1.0), decrease=p.get("delta", 1e-4), curvature=p.get("rho", 0.01))
    return functools.partial(armijo, s=p.get("s", 1.0), beta=p.get("beta", 0.5), sigma=p.get("delta", 1e-4))


THREE_TERM = {"wmlscd": "lscd", "wmmdl": "mmdl", "mfr": "fr", "mdy": "dy", "nh1": "h1", "nh2": "h2"}


def _direction(name, p, B, g, g0, d, alpha):
    betas = coefficients(g, g0, d, alpha, p.get("mu", np.nan))

    def beta(own):
        return betas[p.get("coefficient", own)]

    def three_term(b):
        return -(1 + b * (g @ d) / norm(g) ** 2) * g + b * d

    newton = -solve(B, g)
    if name in ("bfgs", "broyden", "dfp"):
        return newton
    if name == "cg-broyden":
        return newton + p.get("sign", 1) * p["eta"] * beta("2017") * d
    if name == "qn-sd":
        return p["eta"] * newton - p["delta"] * g
    if name == "wh-bfgs-cg":
        return -B @ g + three_term(beta("lscd"))
    if name in THREE_TERM:
        return three_term(beta(THREE_TERM[name]))
    family, own = name.split("-")
    if family == "cg":
        return -g + beta(own) * d
    return newton + p["eta"] * (-g + beta("2014" if own == "cg" else own) * d)


def published(name, objective, x0, iterations, paper, restart=False, **p):
    """Run a method on `objective(x) -> (f, g)`, with its parameters under the paper's symbols."""
    run = Run(objective, x0)
    if paper == 1999:
        return _switching(name, run, iterations, **p)
    learns = name not in (*THREE_TERM, "cg-fr", "cg-prp", "cg-hs")
    B, g = np.eye(len(x0)), objective(run.xs[0])[1]
    d = -g
    while len(run.xs) <= iterations and norm(g) > 1e-6:
        alpha = run.search(_search_of(paper, p), d)
        run.xs.append(run.xs[-1] + alpha * d)
        g0, g = g, objective(run.xs[-1])[1]
        s, y = run.xs[-1] - run.xs[-2], g - g0
        if learns and s @ y > 0:
            B = broyden(B, s, y, p.get("phi", 1.0 if name == "dfp" else 0.0))
        run.events["skip"] += learns and s @ y <= 0
        d = _direction(name, p, B, g, g0, d, alpha)
        if not g @ d < 0:
            run.events["uphill"] += 1
            if not restart:
                break
            d = -solve(B, g)
    return run


def _switching(name, run, iterations, epsilon1=1e-4, epsilon2=5e-5):
    """Algorithms H1 and H2 and their baseline, with H updated on both branches."""
    H, g = np.eye(len(run.xs[0])), run.objective(run.xs[0])[1]
    while len(run.xs) <= iterations and norm(g) > epsilon1:
        x = run.xs[-1]
        first, second = (-g, -H @ g) if name == "h2" else (-H @ g, -g)
        found = x + run.search(cubic_bracketing, first) * first
        test = (H @ g - g) @ run.objective(found)[1]
        keep = {"bfgs": True, "h1": test >= 0, "h2": test < 0}[name]
        if not np.array_equal(first, second):  # otherwise the second search would repeat the first
            run.events["keep" if keep else "switch"] += 1
            if not keep:
                found = x + run.search(cubic_bracketing, second) * second
        run.xs.append(found)
        g0, g = g, run.objective(found)[1]
        H = inverse_bfgs(H, found - x, g - g0)
        if norm(found - x) <= epsilon2:
            break
    return run


def conjugated(s, y, s_last, y_last):
    """The pair to store, given the one that was stored last."""
    b_last = s_last @ y_last
    alpha, beta = s @ y_last / b_last, s_last @ y / b_last
    s_new, y_new = s - alpha * s_last, y - beta * y_last
    b_new = s_new @ y_new
    sound = b_new > 1e-4 * (s @ y) and (alpha - beta) ** 2 * b_last <= 0.01 * b_new
    return (s_new, y_new) if sound and np.linalg.norm(s_new) <= 100 * np.linalg.norm(s) else (s, y)


def diagonal(pairs):
    """The diagonal that these plain pairs teach."""
    A = B = 0
    D = np.ones_like(pairs[0][0])
    for k, (s, y) in enumerate(pairs, 1):
        U = D / D.mean()
        A, B = 0.9 * A + s**2 / (s @ (s / U)), 0.9 * B + y**2 / (y @ (U * y))
        ratio = (A + 1e-12 * A.mean()) / (B + 1e-12 * B.mean())
        v = np.var(np.log(ratio))
        if k <= 8 or k % 4 == 0:
            D = ratio ** (k / (k + 3) / 2 * v**2 / (v**2 + 16))
        D *= s @ y / (y @ (D * y))
    return D
