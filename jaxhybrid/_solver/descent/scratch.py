"""What a check works with while it is under way. None of it is stored: a run that is resumed begins its check again."""

import enum
from math import inf
from typing import Any, NamedTuple

from jax import Array

from jaxhybrid._arrays import xp


class Survey(NamedTuple):
    """What a short move of all unknowns has shown. The vectors have an entry for each unknown."""

    lengths: Array  # how far a probe may move it
    freedom: Array  # how far it might yet have to go; zero if the probes leave it alone
    stakes: Array  # by how much it would change f if it moved by its size
    repeats: Array  # how often the move has been made again
    is_doubled: Array  # the move is twice as long as the last, whose error was suspiciously large
    last_error: Array  # that error, of the trapezoid rule
    gradient_is_wrong: Array  # f has a slope that the gradient lacks
    f_jumps: Array  # upwards, by far more than its slopes or its noise explain
    steepest: Array  # the most that the gradient at any point of this check would change f, over one size

    @staticmethod
    def blank(x: Array) -> "Survey":
        zeros = xp.zeros_like(x)
        zero = xp.zeros((), x.dtype)
        return Survey(
            lengths=zeros,
            freedom=zeros,
            stakes=zeros,
            repeats=xp.int32(0),
            is_doubled=xp.bool_(False),
            last_error=zero,
            gradient_is_wrong=xp.bool_(False),
            f_jumps=xp.bool_(False),
            steepest=zero,
        )


class Probes(NamedTuple):
    """The conjugate gradients that solve for Newton's step."""

    step: Array  # Newton's step so far
    residual: Array  # the gradient of the quadratic model at the end of that step
    turn: Array  # the last probe's change of the gradient, divided by its curvature
    gain: Array  # how far the model falls over the step
    flat_gain: Array  # the most that the slope promises along a flat direction
    unexplored: Array  # the smallest bound so far on what the residual could add to the gain
    flats: Array  # the probes that found a flat direction
    made: Array
    preconditioned: Array | None  # with a preconditioner, its product with the residual

    @staticmethod
    def of_gradient(g: Array, Pg: Array | None) -> "Probes":
        zeros = xp.zeros_like(g)
        zero = xp.zeros((), g.dtype)
        return Probes(
            step=zeros,
            residual=g,
            turn=zeros,
            gain=zero,
            flat_gain=zero,
            unexplored=xp.full_like(zero, inf),
            flats=xp.int32(0),
            made=xp.int32(0),
            preconditioned=Pg,
        )


class Ray(enum.IntEnum):
    """Where the scouts look, in this order."""

    NOT_YET = -1
    IDLE = 0  # along the unknowns that f hardly depends on: downhill, or towards zero if they have no slope
    IDLE_BEHIND = 1  # the opposite way
    SOFT = 2  # where H is largest, away from the start
    SOFT_BEHIND = 3
    NO_MORE = 4


class Scouts(NamedTuple):
    """What long moves along a ray have shown. Distances are in multiples of the ray, which is about one size long."""

    ray: Array
    level_at: Array  # the farthest look at which f was level
    higher_at: Array  # the nearest look at which it was not
    is_level_ahead: Array  # f may stay level for ever in the ray's own direction
    rise: Array  # the little that f rises in that direction
    met_plateau: Array  # on some ray, f was level for a part of the way and then rose
    met_weak_curvature: Array  # the first look along the soft ray found f hardly higher
    looks: Array  # along this ray

    @staticmethod
    def blank(x: Array) -> "Scouts":
        zero = xp.zeros((), x.dtype)
        return Scouts(
            ray=xp.int32(Ray.NOT_YET),
            level_at=zero,
            higher_at=zero,
            is_level_ahead=xp.bool_(False),
            rise=zero,
            met_plateau=xp.bool_(False),
            met_weak_curvature=xp.bool_(False),
            looks=xp.int32(0),
        )


class Round(NamedTuple):
    """What the solves from two opposite moves have shown so far."""

    is_short: Array
    sides_done: Array
    sides_level: Array  # those that came back to the same f
    sides_adrift: Array  # those that stayed at another x, with f hardly higher
    tends_outwards: Array  # for each unknown, whether every solve has left it towards infinity

    @staticmethod
    def fresh(x: Array, is_short: Array) -> "Round":
        count = xp.int32(0)
        every_unknown = xp.zeros_like(x) == 0
        return Round(is_short, sides_done=count, sides_level=count, sides_adrift=count, tends_outwards=every_unknown)


class Opinion(NamedTuple):
    """A second opinion: solves from either side of the point in question."""

    home: Any  # that `Point`
    margin: Array  # a solve that ends within this of its f has come back to the same f
    least_fall: Array  # one that gets this far below it has shown that it is no minimum
    is_noisy: Array  # f is, at that point
    is_narrow: Array  # the valley that it lies in
    budget: Array  # the most evaluations for each solve
    round: Round
    is_away: Array  # the state's point belongs to one of these solves
    began: Array  # `nfev` when that solve began
    marked_f: Array  # f when it last made progress
    marked_nfev: Array  # and `nfev` then

    @staticmethod
    def blank(point: Any) -> "Opinion":
        zero = xp.zeros_like(point.fun)
        count = xp.int32(0)
        return Opinion(
            home=point,
            margin=zero,
            least_fall=zero,
            is_noisy=xp.bool_(False),
            is_narrow=xp.bool_(False),
            budget=count,
            round=Round.fresh(point.x, is_short=xp.bool_(False)),
            is_away=xp.bool_(False),
            began=count,
            marked_f=zero,
            marked_nfev=count,
        )


class Check(NamedTuple):
    survey: Survey
    probes: Probes
    scouts: Scouts
    opinion: Opinion

    @staticmethod
    def blank(point: Any) -> "Check":
        x = point.x
        return Check(
            Survey.blank(x), Probes.of_gradient(xp.zeros_like(x), point.Pg), Scouts.blank(x), Opinion.blank(point)
        )
