"""Which rows and bounds bind at a point that solves the problem only to a tolerance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._base.layout import join, split
from jaxminimax._base.numerics import positive_or, ratio
from jaxminimax._derivatives.saddle import Matrices, Penalised, Saddle, norms
from jaxminimax._measure.evidence import Evidence
from jaxminimax._measure.optimality import assess, default_tol
from jaxminimax._model.problem import Point, Problem, unpadded
from jaxminimax._sets.box import Bounds

_CLEAR = 1e-4  # a slack and its multiplier, without units, decide by themselves beyond this ratio
_NO_SLACK = 1e-7  # a rounding in float32, whose tolerance would hide real slacks
_DIGITS = 1e-4  # of the value: more rounding than this hides the slacks that are in doubt
_STEPS = 16
_DECIDED = 0.05  # how near a step must come to keeping a multiplier, or to removing it


class Guess(NamedTuple):
    """The masks and the stiffness run over the rows, and then over the variables of a domain.

    Attributes:
        trial: a multiplier for each near row that has none, with which `settled` tries it.
        stiffness: the multiplier over the slack.
        lengths: units for the variables under which no curvature, and no slope, is above 1.
        stride: the factor that makes a normal about as long as x.
        coarse: whether rounding leaves the value too few digits to settle a row by.
    """

    active: Array
    doubtful: Array
    trial: Array
    stiffness: Array
    lengths: Array
    stride: Array
    coarse: Array


def stride_for(x: Array, force: Array) -> Array:
    """The factor that makes a normal of size `force` about as long as x."""
    return ratio(positive_or(jnp.linalg.norm(x), 1), force, 1)


def guess(
    problem: Problem, evidence: Evidence, origin: Array, residual: Array, spare: Array | None
) -> Guess:
    """A row is active if its slack is small, and below its multiplier, both without units.

    Their product is at most the residual, so the residual's square root divides small from large.
    A row with no slack at all is active too, because the multipliers at a vertex may leave it
    out, unless it is `spare` to a kink on which no force acts. A solver may also drop a multiplier
    that is within its tolerance, so a row that is about as near as x is accurate is in doubt.
    """
    point, (f, g, h), domain = evidence.point, evidence.values, problem.domain
    tol = jnp.asarray(default_tol(problem.dtype), problem.dtype)
    # The scales need no more of the domain than its normal.
    free = Bounds(jnp.full_like(point.x, -jnp.inf), None)
    unconfined = Problem(*problem.functions, free, problem.n, problem.dtype)
    now = assess(unconfined, evidence, origin, tol, True)
    slope = evidence.objective_magnitude + evidence.constraint_magnitude
    curvature, pressure = jnp.abs(evidence.curvature), slope + jnp.abs(point.normal)
    # The measure's length shrinks with the variable. One at zero takes the usual length instead.
    rates = jnp.maximum(pressure / now.scale, jnp.sqrt(curvature / now.scale))
    n = problem.own_count
    length = jnp.maximum(now.length, positive_or(1 / jnp.maximum(rates, jnp.mean(rates[:n])), 0))

    bounds = 0 if domain.whole else problem.n
    room = side = 0 * point.x
    if domain.boxed:
        below, above = (jnp.abs(bound - point.x) for bound in domain.sides(point.x))
        side = jnp.sign(jnp.where(point.normal == 0, jnp.where(below < above, -1, 1), point.normal))
        room = jnp.where(side < 0, below, above)
    slack = join([now.value - f, -g, jnp.zeros_like(h), room[:bounds]])
    multiplier = jnp.abs(join([*point.multipliers, point.normal[:bounds]]))
    sensitivity = evidence.sensitivity(length) if problem.constrained else g
    unit = join([jnp.full_like(f, now.scale), sensitivity, length[:bounds]])
    work = now.scale * jnp.max(point.weights)
    force = ratio(multiplier * unit, work, multiplier > 0)
    none = min(default_tol(problem.dtype), _NO_SLACK)
    active = slack <= jnp.clip(force, none, jnp.sqrt(jnp.clip(residual, tol, 1))) * unit
    doubtful = slack > jnp.maximum(_CLEAR * force, 10 * none) * unit
    doubtful &= force * unit > _CLEAR * slack
    near = (multiplier == 0) & (slack < tol**0.75 * unit)
    own_bounds = np.pad(np.arange(bounds) < n, (slack.size - bounds, 0))
    near &= ~active | own_bounds  # one of these is free without a normal, however small its slack
    # A slack that is mere rounding would make the trial one too.
    least = min(problem.eps**0.75, _NO_SLACK) * unit
    slack = jnp.where(near & (slack > 0), jnp.maximum(slack, least), slack)
    trial = jnp.where(near, slack / unit * work / unit, 0)
    stiffness = (multiplier + trial) / slack
    trial *= join([jnp.ones_like(unit)[bounds:], side[:bounds]])
    pressed = (-side * evidence.gradient > curvature * room + tol * slope)[:bounds]
    doubtful |= (trial != 0) & jnp.pad(pressed, (slack.size - bounds, 0))
    if spare is not None:
        idle = (spare >= 0) & (pressure * length <= tol * work)[spare]
        active &= ~jnp.pad(idle, (f.size, bounds)) | (force > tol)
    size = jnp.abs(point.x) + length
    stride = stride_for(size, jnp.linalg.norm(slope) + jnp.min(curvature) * jnp.linalg.norm(size))
    coarse = (now.noise < jnp.abs(now.value)) & (now.noise > _DIGITS * jnp.abs(now.value))
    return Guess(active, doubtful, trial, stiffness, _lengths(problem, evidence, n), stride, coarse)


def _lengths(problem: Problem, evidence: Evidence, n: int) -> Array:
    """The first n variables are the user's."""
    slope = evidence.objective_magnitude + evidence.constraint_magnitude
    curvature, f = jnp.abs(evidence.curvature), evidence.values[0]
    natural = jnp.sum(ratio(slope**2, curvature))
    terms = jnp.abs(jnp.max(f)) + slope @ jnp.abs(evidence.point.x)
    value = positive_or(jnp.minimum(positive_or(natural, terms), positive_or(terms, natural)), 1)
    squares = curvature + slope / value * slope
    own, directions = np.arange(problem.n) < n, np.zeros(problem.n, bool)
    for _, w in norms(problem):  # a direction's entries are at most 1, however flat it lies
        squares, directions[w] = squares.at[w].max(problem.eps * value), True
    lengths = 1 / jnp.sqrt(positive_or(squares, positive_or(jnp.max(squares), 1)))
    if not (problem.extras and evidence.jacobians):
        return lengths
    # A kink's variable is no longer than its pieces, whose rows would else be nearly equal.
    for rows, jacobian in zip(evidence.values[1:], evidence.jacobians[1:], strict=True):
        if rows.size:
            entries = jacobian**2
            pieces = entries @ jnp.where(own, lengths**2, 0)
            pieces = jnp.sqrt(ratio(pieces @ entries, (pieces > 0).astype(f.dtype) @ entries))
            free = own | directions | (pieces == 0)
            lengths = jnp.where(free, lengths, jnp.minimum(lengths, pieces))
    return lengths


def on_face(problem: Problem, point: Point, active: Array, trial: Array) -> tuple[Point, Array]:
    """The point with a normal for just the bounds that are `active`, and the active rows."""
    rows = sum(function.size for function in problem.functions)
    if problem.domain.boxed:
        point = point._replace(normal=jnp.where(active[rows:], point.normal + trial[rows:], 0))
    return point, active[:rows]


def settled(matrices: Matrices, point: Point, first: Guess, sizes: Array) -> tuple[Array, Array]:
    """The active set, and whether it is certain, by Newton steps on the quadratic model.

    Each step aims at zero for every doubtful product of slack and multiplier. It keeps the
    multiplier of an active row and removes that of any other, whatever their units: this is
    Tapia's indicator (El-Bakry, Tapia and Zhang, 1994). A row that stays between is at a kink.
    One that is left out by less than its rounding, for variables of these `sizes`, is uncertain.
    """
    problem, doubtful = matrices.form.problem, first.doubtful | (first.trial != 0)
    values = unpadded(*[join(list(matrices.local.values))] * 2)
    candidates = first.active | doubtful
    start, rows = on_face(problem, point, candidates, first.trial)
    saddle = Saddle(problem, start, rows, first.stride, matrices.push, matrices.pull)
    count, bounds = saddle.blocks[1:]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        dx, multipliers, stiffness, _, steps = state
        curvature, change = matrices.push(dx)
        gradient = curvature + matrices.pull(multipliers[:count]) + point.normal
        gradient += multipliers[count:] - point.normal if bounds else 0
        off_face = saddle.across(point.x + dx - saddle.face)
        errors = join([gradient, saddle.reduce(values + change), off_face])
        penalised = Penalised(saddle, matrices, jnp.where(doubtful, stiffness, jnp.inf))
        move, v, z = split(penalised.solve(-errors), saddle.blocks)
        changes = join([saddle.expand(v), saddle.across(z)])
        kept = jnp.where(doubtful, 1 + changes / multipliers, 1)
        share = jnp.maximum(kept, _DECIDED)
        multipliers = jnp.where(doubtful, share * multipliers, multipliers + changes)
        stiffness *= share / jnp.maximum(1 - kept, _DECIDED)
        # A row that is soft in the matrix keeps its multiplier without closing its slack.
        left = saddle.reduce(values + matrices.push(dx + move)[1])
        slack = jnp.pad(jnp.abs(left) > 2 * _DECIDED * jnp.abs(saddle.reduce(values)), (0, bounds))
        kept = jnp.where(doubtful & slack & (kept > 0.5), jnp.inf, kept)
        return dx + move, multipliers, stiffness, kept, steps + 1

    def undecided(state: tuple[Array, ...]) -> Array:
        distance = jnp.minimum(jnp.abs(state[3]), jnp.abs(1 - state[3]))
        return jnp.any(doubtful & (distance > _DECIDED)) & (state[4] < _STEPS)

    multipliers = join([*point.multipliers, point.normal[:bounds]]) + first.trial
    initial = [0 * point.x, multipliers, first.stiffness, 0 * multipliers + 0.5, jnp.int32(0)]
    kept = jax.lax.while_loop(undecided, step, tuple(initial))[3]
    rounding = problem.eps * join([abs(jacobian) @ sizes for jacobian in matrices.local.jacobians])
    blurred = jnp.pad(jnp.abs(saddle.reduce(values)) < rounding, (0, bounds))
    blurred = doubtful & (blurred & (kept <= 0.5) | first.coarse)
    certain = jnp.all((jnp.abs(kept - 0.5) < 1) & ~blurred)
    return jnp.where(doubtful, kept > 0.5, first.active), certain
