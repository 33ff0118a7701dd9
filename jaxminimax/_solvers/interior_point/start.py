"""The interior-point method's first state. Its guesses shape the path, never the verdict."""

import jax.numpy as jnp
from jax import Array

from jaxminimax._numerics import positive_or
from jaxminimax._problem import Problem, unpadded
from jaxminimax._sets.box import Bounds
from jaxminimax._solvers.base import Task
from jaxminimax._solvers.interior_point.blocks import Pair, centred
from jaxminimax._solvers.interior_point.state import (
    Linearization,
    Penalty,
    Sides,
    State,
    penalty_rows,
)

_PUSH = 0.05  # a start on a bound moves inside by this fraction of the box, or of x
_PENALTY = 10.0  # the first penalty, over the multiplier that the gradients' sizes suggest
_WARM_GAP = 1e-6  # the least gap of a warm start, relative to that of a cold one
_FIRST_DAMPING = 1e-6


def first_state(task: Task) -> State:
    problem, warm = task.problem, task.warm
    known = problem.point_at(task.x0) if warm is None else warm
    is_warm = jnp.any(known.weights > 0) if warm is not None else jnp.bool_(False)
    x = _inside(problem, task.x0, jnp.where(is_warm, _WARM_GAP, _PUSH))
    (f, g, h), (df, dg, dh) = Linearization.at(problem, x)

    count = jnp.sum(f > -jnp.inf).astype(x.dtype)
    value = jnp.max(f)
    below = unpadded(f, value - f)
    slope = jnp.sum(jnp.abs(df), axis=0) / count
    scale = jnp.maximum(jnp.sum(below) / count, _PUSH * jnp.sum(slope * jnp.abs(x)))
    scale = positive_or(jnp.maximum(scale, problem.eps**0.5 * jnp.abs(value)), 1)
    gap = scale
    warm_gap = jnp.sum(known.weights * below)

    penalty = None
    if problem.constrained:
        # A unit of violation is the move in x that changes the value by about `scale`.
        lengths = 1 / (slope / scale + _PUSH / positive_or(jnp.max(jnp.abs(x)), 1))
        sizes = jnp.abs(jnp.concatenate([unpadded(g, g), h]))
        units = jnp.linalg.norm(jnp.concatenate([dg, dh]) * lengths[None], axis=1)
        units = positive_or(jnp.maximum(units, problem.eps**0.25 * sizes), 1)
        rows = penalty_rows(g, h, units)
        forces = penalty_rows(known.ineq_multipliers, known.eq_multipliers, 1 / units)
        forces = unpadded(rows, jnp.maximum(forces, 0))
        weight = _PENALTY * jnp.maximum(scale, jnp.sum(forces))
        gap = jnp.maximum(gap, weight * jnp.max(rows))
        warm_gap += jnp.sum(forces * jnp.abs(unpadded(rows, rows))) + weight * jnp.max(rows)
    if warm is not None:
        gap = jnp.where(is_warm, jnp.maximum(warm_gap, _WARM_GAP * scale), gap)
    if task.smoothing is not None:
        gap = jnp.maximum(gap, count * task.smoothing)

    pairs = [centred(f, known.weights, gap, 1.0)]
    if problem.constrained:
        spare = jnp.where(is_warm, weight - jnp.sum(forces), 0)
        takers = jnp.arange(rows.size) >= problem.ineq.size  # the equalities and the zero row
        forces += jnp.where(takers, spare / (2 * problem.eq.size + 1), 0)
        pairs.append(centred(rows, forces, gap, weight))
        penalty = Penalty(weight, units, jnp.bool_(False), jnp.bool_(False))
    if (sides := Sides.of(problem)) is not None:
        slack = jnp.where(sides.present, sides.signs * (sides.bounds - x[None]), 1)
        product = jnp.sum(pairs[0].slack * pairs[0].multiplier) / count
        force = jnp.maximum(sides.signs * known.normal[None], 0)
        multiplier = jnp.where(force > 0, force, product / slack)
        pairs.append(Pair(slack, jnp.where(sides.present, multiplier, 0)))
    zero = jnp.zeros((), x.dtype)
    return State(
        x=x,
        pairs=tuple(pairs),
        fading=tuple(jnp.zeros(pair.slack.shape, bool) for pair in pairs),
        penalty=penalty,
        floors=(zero,) * (1 + problem.constrained),
        scale=scale,
        damping=zero + _FIRST_DAMPING,
        shift=zero,
        escapes=jnp.int32(0),
        length=zero + jnp.nan,
    )


def _inside(problem: Problem, x: Array, push: Array) -> Array:
    """`x`, moved off the bounds that it lies on or beyond."""
    if not isinstance(problem.domain, Bounds):
        return x
    lower, upper = problem.domain.sides(x)
    x = problem.domain.project(x)
    size = jnp.minimum(upper - lower, positive_or(jnp.abs(x), positive_or(jnp.max(jnp.abs(x)), 1)))
    margin = jnp.maximum(push * size, jnp.minimum(size / 2, 4 * problem.eps * jnp.abs(x)))
    near = problem.eps**0.5 * size
    return jnp.where(x - lower <= near, x + margin, jnp.where(upper - x <= near, x - margin, x))
