"""Basin hopping (Wales and Doye 1997) as the work of one lane: move, solve again, and keep or reject the result.

Round 0 solves from the lane's start, and rounds 1 to `count` are hops. One that beats the best is solved in full.
Like the solver, this is a transition that runs on NumPy or under JAX: `asked`, then a solve, then `told`.
`python -m benchmarks global` measures the constants.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import any_of, largest, on_numpy, xp
from jaxhybrid._arrays.lockstep import while_any
from jaxhybrid._batch.minima import relative_error
from jaxhybrid._batch.spread import Region
from jaxhybrid._drivers.clock import Clock
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._solver.protocol import AnySolver, Outcome, RunState
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid._tracing.program import Program
from jaxhybrid._util.transfers import on_host

# A step is a share of the starts' spread. It adapts, at this rate, until this share of the hops leave their basin.
_FIRST_STEP, _LONGEST_STEP, _RATE, _ESCAPES = 0.7, 30.0, 0.3, 0.7
# These shares of the moves, of all unknowns and of one, are leaps: of any length up to √12 spreads, the starts' range.
_LEAPS, _SINGLE_LEAPS, _RANGE = 0.25, 0.5, 12**0.5
# Each kind of move is chosen as often as it has led lower: its last tries count this much, and it keeps this credit.
_RECENT, _CREDIT = 0.15, 0.03
# The temperature is this share of the geometric mean of the rises of f, over about this many of the last.
_COLD, _REMEMBERED = 0.03, 20
# A lane begins afresh after this many hops without a lower minimum, and this many more for each unknown.
_PATIENCE, _PATIENCE_PER_UNKNOWN = 10, 6
# A solve ends once its steps gain this many times less than would change what becomes of the hop.
_DECIDED = 300
# One minimum: two values within this share of the typical rise, or two points within this share of the move.
_SAME_VALUE, _SAME_POINT = 1e-3, 0.01

_ROUGH = Status.SMALL_DECREASE  # a hop that was solved only as far as its fate needed

Solve = Callable[[Inputs, Clock | None], tuple[Outcome, Clock | None]]


class Hops(NamedTuple):
    """The numbers of a search. Vectors are flat, and in the solver's precision."""

    seed: Any  # the data of a key
    lane: Any  # this lane's number; or that of the first on this device
    count: Any
    regions: tuple[Region, Region]  # a lane goes from one to the other each time that it begins afresh
    step: Any  # the caller's half-width of a move, or None
    temperature: Any  # the caller's, or None
    move: list[Any]  # what the caller's own move reads


class Chain(NamedTuple):
    round: Array
    is_in_second: Array  # of the regions
    x: Array  # the minimum that the lane hops from
    fun: Array  # inf if it is none, because its solve failed
    best: Outcome
    lowest: Array  # its f, or likewise inf
    record: Array  # the lowest f since the lane last began afresh, and the hops since it fell
    stale: Array
    steps: Array  # for a move of all unknowns, and for a move of one
    successes: Array  # the share of each that have lately led lower
    rise: Array  # the typical rise of f to another minimum, and how many have been seen
    rises: Array
    nfev: Array
    done: Array

    @property
    def outcome(self) -> Outcome:
        """Of the search. One that is not done has run out of time."""
        return _halted(self.best, ~self.done, Status.MAXTIME)._replace(nfev=self.nfev)


class Hop(NamedTuple):
    """What the solve of one round is asked, and what is needed to judge its answer."""

    x: Array
    spread: Array  # the units of its move, and of its solve
    threshold: Array  # a minimum below this is kept
    kind: Array  # whether it moves all unknowns, and whether one
    leap: Array
    afresh: Array
    rules: tuple[Array, ...]  # for `referee`


def referee(solver: AnySolver, rules: tuple[Array, ...], before: RunState, after: RunState) -> Array:
    """End a solve whose f is far from each value that it will be compared with, beside what it may still gain."""
    least, best, current, threshold, spread = rules
    margin = xp.minimum(after.fun - best, xp.minimum(abs(after.fun - current), abs(after.fun - threshold)))
    has_stepped = after.running & (after.nit > xp.maximum(before.nit, 1))
    is_decided = _DECIDED * solver.likely_gain(before, after, spread) < xp.maximum(margin, least)
    return xp.code(has_stepped & (after.fun >= best) & is_decided, _ROUGH, after.status)


@dataclasses.dataclass(frozen=True)
class Hopper:
    """The static half of a search. `loop` has `referee`, and `key` is equal for equal programs of a `move`."""

    loop: Loop
    key: Hashable = None
    move: Program | None = dataclasses.field(default=None, compare=False)

    def in_program(self, inputs: Inputs, solve: Solve, clock: Clock | None) -> tuple[Outcome, Clock | None]:
        """A lane's whole search. `inputs` are prepared."""

        def one_round(now: tuple[Chain, Clock | None]) -> tuple[Chain, Clock | None]:
            chain, clock = self._after_round(inputs, now[0], solve, now[1])
            return xp.select(now[0].done, now[0], chain), clock

        chain = _first_chain(inputs.start, self.loop.unbegun(inputs))
        chain, clock = while_any(lambda now: ~now[0].done, one_round, xp.placed_like(inputs.start, (chain, clock)))
        return chain.outcome, clock

    def in_turns(
        self, inputs_of: Callable[[Array], Inputs], lanes: Array, count: Array, solve: Solve, clock: Clock
    ) -> tuple[Outcome, Clock]:
        """The searches of the first `count` of these lanes. Each makes a round before any makes its next."""

        def first_chain(lane: Array) -> Chain:
            inputs = inputs_of(lane)
            return _first_chain(inputs.start, self.loop.unbegun(inputs))

        def is_going(now: tuple[Chain, Clock]) -> Array:
            chains, clock = now
            return ~jnp.all(chains.done) & (clock.left > 0)

        def a_round_each(now: tuple[Chain, Clock]) -> tuple[Chain, Clock]:
            order = jnp.argsort(now[0].done)
            unfinished = jnp.sum(~now[0].done)

            def one_turn(now: tuple[Array, Chain, Any]) -> tuple[Array, Chain, Any]:
                turn, chains, clock = now
                i = order[turn]
                chain = jax.tree.map(lambda leaf: leaf[i], chains)
                chain, clock = self._after_round(inputs_of(lanes[i]), chain, solve, clock)
                return turn + 1, jax.tree.map(lambda leaf, new: leaf.at[i].set(new), chains, chain), clock

            start = jnp.int32(0), *now
            return while_any(lambda now: (now[0] < unfinished) & (now[2].left > 0), one_turn, start)[1:]

        chains = jax.vmap(first_chain)(lanes)._replace(done=jnp.arange(len(lanes)) >= count)
        chains, clock = while_any(is_going, a_round_each, (chains, clock))
        return jax.vmap(lambda chain: chain.outcome)(chains), clock

    def _after_round(self, inputs: Inputs, chain: Chain, solve: Solve, clock: Clock | None) -> tuple[Chain, Any]:
        hop = self.asked(inputs, chain, *_draws(self, inputs.hops, chain.round, chain.x))
        outcome, clock = solve(inputs._replace(start=hop.x, rules=hop.rules, hops=None, units=hop.spread), clock)
        return self.told(inputs, chain, hop, outcome), clock

    def from_python(self, inputs: Inputs, solve: Callable[[Inputs], Outcome]) -> Iterator[Chain]:
        """A lane's search on NumPy, from inputs that are not prepared: its chain after each round."""
        objective = self.loop.objective
        with on_numpy():
            flat = self.loop.prepare(on_host(inputs._replace(params=[])))
            chain = _first_chain(flat.start, None)
        while not chain.done:
            draws = on_host(objective.compiled(_draws, self)(inputs.hops, chain.round, chain.x))
            with on_numpy():
                hop = self.asked(flat, chain, *draws)
                start = objective.layout.unravel(hop.x)
            outcome = solve(inputs._replace(start=start, rules=hop.rules, hops=None, units=hop.spread))
            with on_numpy():
                chain = self.told(flat, chain._replace(best=chain.best or outcome), hop, outcome)
            yield chain

    def asked(self, inputs: Inputs, chain: Chain, uniform: Array, chances: Array, moved: Array | None) -> Hop:
        hops, n, temperature = inputs.hops, chain.x.size, inputs.hops.temperature
        temperature = _COLD * chain.rise if temperature is None else temperature
        hopping = chain.round > 0
        afresh, leap, kind = xp.bool_(False), xp.bool_(False), xp.zeros(2, bool)
        if moved is None and hops.step is None and hops.temperature is None:
            afresh = chain.stale >= _PATIENCE + _PATIENCE_PER_UNKNOWN * n
        centre, spread = xp.select(chain.is_in_second ^ afresh, hops.regions[1], hops.regions[0])
        if moved is not None:
            x = moved
        elif hops.step is not None:
            x = _within(inputs.limits, chain.x, hops.step, uniform)
        else:
            credits = chain.successes + _CREDIT
            single = chances[0] * (credits[0] + credits[1]) < credits[1]
            leap = chances[1] < xp.where(single, _SINGLE_LEAPS, _LEAPS)
            step = xp.where(single, chain.steps[1], chain.steps[0])
            step = xp.where(leap, step * (_RANGE / step) ** chances[2], step)
            moving = ~single | (xp.arange(n, dtype=xp.int32) == (chances[3] * n).astype(xp.int32))
            width = xp.where(afresh, _RANGE / 2, xp.where(moving, step, 0)) * spread
            x = _within(inputs.limits, xp.where(afresh, centre, chain.x), width, uniform)
            kind = xp.stack([~single, single]) & hopping & ~afresh

        x = xp.where(hopping, x, chain.x)
        # Metropolis's rule, with the dice thrown first so that the solve can end as soon as its fate is plain.
        threshold = xp.where(afresh, inf, chain.fun - temperature * xp.log(1 - chances[4]))
        return Hop(
            x,
            spread,
            threshold,
            kind,
            leap=leap,
            afresh=afresh,
            rules=(_SAME_VALUE * chain.rise, chain.lowest, chain.fun, threshold, spread),
        )

    def told(self, inputs: Inputs, chain: Chain, hop: Hop, outcome: Outcome) -> Chain:
        hops, f = inputs.hops, _worth(outcome)
        rounding = relative_error(self.loop.objective.eps) * abs(outcome.fun)
        error = rounding + _SAME_VALUE * chain.rise
        solved, rise = f < inf, xp.where(chain.fun < inf, f - chain.fun, inf)
        back = largest((outcome.x - chain.x) / hop.spread) <= _SAME_POINT * largest((hop.x - chain.x) / hop.spread)
        same = solved & (chain.fun < inf) & (back | (abs(rise) <= error))
        # A failure shortens the step like an escape; unless the lane has yet to find any ground to stand on.
        escaped = (~same & (solved | (chain.fun < inf))).astype(f.dtype)
        steps = xp.where(hop.kind & ~hop.leap, chain.steps * xp.exp(_RATE * (_ESCAPES - escaped)), chain.steps)
        has_new_units = hop.afresh & any_of(hops.regions[0].spread != hops.regions[1].spread)
        steps = xp.where(has_new_units, _FIRST_STEP, steps)

        fell = (~same & (rise < 0)).astype(f.dtype)
        successes = xp.where(hop.kind, chain.successes + _RECENT * (fell - chain.successes), chain.successes)

        rose = ~same & (rise > 0) & (rise < inf) & ~hop.afresh
        rises = chain.rises + rose.astype(xp.int32)
        weight = 1 / xp.clip(rises, 1, _REMEMBERED).astype(f.dtype)
        typical = xp.where(rose, chain.rise ** (1 - weight) * xp.where(rose, rise, 1) ** weight, chain.rise)
        x, fun = xp.select(f < hop.threshold, (outcome.x, f), (chain.x, chain.fun))
        renewed = hop.afresh | (~same & (f < chain.record - error))
        record, stale = xp.where(renewed, fun, xp.minimum(fun, chain.record)), xp.code(renewed, 0, chain.stale + 1)

        halted = xp.is_among(outcome.status, (Status.MAXTIME, Status.STOPPED))
        # The last digits of f are no reason to exchange a success for a doubt.
        gained = xp.where(halted, outcome.fun, f) < chain.lowest - xp.where(
            outcome.status == int(Status.CONVERGED), 0, rounding
        )
        best, lowest = xp.select(gained | (chain.round == 0), (outcome, f), (chain.best, chain.lowest))
        return Chain(
            round=chain.round + 1,
            is_in_second=chain.is_in_second ^ hop.afresh,
            x=x,
            fun=fun,
            best=_halted(best, halted, outcome.status),
            lowest=lowest,
            record=record,
            stale=stale,
            steps=xp.minimum(steps, _LONGEST_STEP),
            successes=successes,
            rise=typical,
            rises=rises,
            nfev=chain.nfev + outcome.nfev,
            done=halted | (chain.round >= hops.count),
        )


def _halted(best: Outcome, condition: Array, status: Array | Status) -> Outcome:
    """The search was cut short, and not the solve of its best minimum: how that one ended is no advice on going on."""
    return best._replace(
        status=xp.code(condition, status, best.status),
        asymptote=best.asymptote & ~condition,
        at_floor=best.at_floor & ~condition,
    )


def _first_chain(x: Array, blank: Any) -> Chain:
    zero, count = xp.zeros((), x.dtype), xp.int32(0)
    numbers = dict.fromkeys(("fun", "lowest", "record"), zero + inf)
    numbers |= {"rise": zero, "steps": xp.full(2, _FIRST_STEP, x.dtype), "successes": xp.full(2, _RECENT, x.dtype)}
    numbers |= dict.fromkeys(("round", "stale", "rises", "nfev"), count)
    return Chain(x=x, best=blank, is_in_second=xp.bool_(False), done=xp.bool_(False), **numbers)


def _draws(hopper: Hopper, hops: Hops, round: Array, x: Array) -> tuple[Array, Array, Array | None]:
    """All that is random in a round: a number in [−1, 1) for each unknown, five in [0, 1), and the caller's move."""
    key = jax.random.wrap_key_data(hops.seed, impl="threefry2x32")
    key = jax.random.fold_in(jax.random.fold_in(key, hops.lane), round)
    numbers, moved, objective = jax.random.uniform(key, (x.size + 5,), x.dtype), None, hopper.loop.objective
    if hopper.move is not None:
        own = jax.random.key_data(jax.random.fold_in(key, 1))
        moved = objective.ravel(hopper.move([own, *objective.layout.unravel(x)], lax.stop_gradient(hops.move)))
    return 2 * numbers[5:] - 1, numbers[:5], moved


def _worth(outcome: Outcome) -> Array:
    """Its f, or inf if the solve failed to come to rest. At a kink it does so without success, but not in a spike."""
    stuck, asked_for = (Status.NO_PROGRESS, Status.PRECISION), (Status.SMALL_STEP, Status.SMALL_DECREASE)
    solved = xp.is_among(outcome.status, (Status.CONVERGED, *stuck, *asked_for))
    return xp.where(solved & (outcome.reason != int(Reason.SPIKE)), outcome.fun, inf)


def _within(limits: tuple[Array, Array] | None, x: Array, width: Array, uniform: Array) -> Array:
    """x, moved by up to `width` and reflected at the bounds."""
    if limits is None:
        return x + width * uniform
    lower, upper = limits
    x = x + xp.minimum(width, upper - lower) * uniform
    return x + 2 * (xp.clip(x, lower, upper) - x)
