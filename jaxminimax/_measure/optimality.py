"""The one optimality measure. The README.md beside this file states it in formulas.

Every error is divided by a scale that is measured at the point and carries the error's units.
So no verdict depends on the units of the components, the constraints or the variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._base.layout import join
from jaxminimax._base.numerics import LEAST_DIGITS, ROUNDINGS, greatest, ratio, relative
from jaxminimax._linalg.stacks import excess_eigenvalues
from jaxminimax._measure.evidence import Evidence
from jaxminimax._model.problem import Problem, unpadded

# A variable is resolved to no more than this fraction of the distance that it has travelled.
# That is what ends a solve whose solution and value are both exactly zero.
_FINEST = 1e-16
_LEVERAGE = 1e3  # how far the constraints' terms may exceed the components' in that resolution
_CERTAINTY = 1e-6  # INFEASIBLE rules out feasible points up to |x| over this distance away


def default_tol(dtype: np.dtype) -> float:
    return 1e-9 if dtype.itemsize > 4 else 1e-5


def reduced_tol(tol: Array) -> Array:
    """The residual up to which a point is almost solved."""
    return jnp.sqrt(jnp.maximum(tol, default_tol(tol.dtype)))


def farther(x: Array, origin: Array, excursion: Array) -> Array:
    """`origin`, moved to at least `excursion` from x.

    A solve that returns to its start has travelled too. At x = 0 nothing else gives it a scale.
    """
    return jnp.where(jnp.abs(x - origin) < excursion, x + excursion, origin)


class Assessment(NamedTuple):
    """How far a point is from optimal.

    Attributes:
        value: the largest component.
        residual: the largest of the scaled stationarity, gap and infeasibility.
        stationarity: the first of these.
        gap: the complementarity error, in the components' units.
        violation: the largest violation of `ineq` and `eq`, in their own units.
        infeasibility: the scaled violation.
        scale: what the gap is divided by.
        noise: the rounding error of `value`.
        conflict: whether the multipliers prove, to first order, that no point is feasible.
        drift: the violation relative to the size of the terms that make it up.
        length: for each variable, the move that counts as one unit of infeasibility.
    """

    value: Array
    residual: Array
    stationarity: Array
    gap: Array
    violation: Array
    infeasibility: Array
    scale: Array
    noise: Array
    conflict: Array
    drift: Array
    length: Array


def assess(
    problem: Problem,
    evidence: Evidence,
    origin: Array,
    tol: Array,
    stagnant: Array | bool,
    smoothing: Array | None = None,
) -> Assessment:
    """Measure the optimality conditions.

    Args:
        problem: the problem.
        evidence: the point, with values and derivatives.
        origin: the user's starting point.
        tol: the tolerance. An error at the level of rounding measures as `tol`, and no more.
        stagnant: whether the gap has stopped falling. That is the only sign of rounding inside
            the user's functions or in the solver, and x then counts as less finely resolved.
        smoothing: if given, the product that every slack should have with its multiplier.
    """
    point, (f, g, h) = evidence.point, evidence.values
    x, rounding = point.x, ROUNDINGS * problem.eps
    per_tol = 1 / jnp.maximum(tol, rounding)
    value = greatest(f)
    size = jnp.abs(value)
    normal, domain_gap = problem.domain.true_normal(x, point.normal, origin)
    slope = evidence.objective_magnitude + evidence.constraint_magnitude + jnp.abs(normal)
    root = jnp.sqrt(jnp.abs(evidence.curvature))

    # The 1 only makes the test stricter, so that a start far away cannot loosen it.
    travel = jnp.minimum(jnp.abs(x - origin), 1)
    reach = jnp.abs(x) + jnp.abs(x - origin)
    resolution = jnp.where(stagnant, problem.eps**0.75, _FINEST).astype(x.dtype)
    blur = rounding * jnp.abs(x) + resolution * travel
    # Multipliers that have run away and cancel each other must not pass for terms of the value.
    spent = jnp.minimum(slope @ travel, _LEVERAGE * (evidence.objective_magnitude @ travel))
    # The travel stands in for terms inside the functions. It excuses a zero, or the last digits.
    hidden = resolution * spent + jnp.max(resolution * root * travel) ** 2
    hidden = jnp.where(size > hidden, jnp.minimum(hidden, LEAST_DIGITS / 10 * size), hidden)
    # The variables round independently, so their effects on a curved value add as squares.
    noise = rounding * (size + slope @ jnp.abs(x)) + jnp.sum((rounding * root * x) ** 2) + hidden
    for rows in problem.matrices:  # an eigenvalue rounds as the largest entries of its matrix do
        largest = jnp.max(jnp.abs(rows.read(g)), axis=(1, 2))
        noise += rounding * largest @ jnp.trace(rows.read(point.ineq_multipliers), 0, 1, 2)

    # |value| alone would let a constant offset loosen the test, and the variation alone an
    # offset in x.
    radius = ratio(slope, root**2, jnp.inf)  # the distance over which the slope changes
    variation = jnp.sum(slope * jnp.minimum(radius, jnp.abs(x) + travel))
    scale = jnp.minimum(size, variation) + noise * per_tol
    # A curved function cancels terms inside its own gradient.
    depth = jnp.sqrt(jnp.minimum(size, jnp.sum(root * reach) ** 2) + noise * per_tol)
    gradient = evidence.objective_gradient + evidence.constraint_gradient + normal
    curved = root * (depth + root @ blur * per_tol)
    if problem.domain.boxed:
        # Beside a bound, as for x log x, the curvature may hold no further than the bound is near.
        room = jnp.abs(problem.domain.pressed(gradient, x) - x)
        curved = jnp.where((room > 0) & (jnp.abs(gradient) > root**2 * room), 0, curved)
        # Between two bounds, a variable can gain at most its gradient times their distance.
        lower, upper = problem.domain.sides(x)
        curved += jnp.where(stagnant, ratio(scale, problem.n * (upper - lower)), 0)
        # One that has wandered off, as its partner in a product is zero, has no scale left.
        curved += jnp.where(stagnant & (travel == 1), problem.eps**2 * per_tol * size / reach, 0)
    stationarity = greatest(relative(jnp.abs(gradient), slope + curved))

    if smoothing is None:
        gap = jnp.sum(point.weights * unpadded(f, value - f)) + domain_gap
    else:
        gap = _off_centre(problem, evidence, smoothing)
    # A violation is weighed against the move in x that would change the value by `scale`.
    length = jnp.minimum(ratio(scale, slope, jnp.inf), ratio(jnp.sqrt(scale), root, jnp.inf))
    length = jnp.minimum(length, jnp.maximum(reach, problem.eps**0.5 * jnp.max(reach)))
    length += blur * per_tol
    zero = jnp.zeros_like(value)
    violation, infeasibility, drift, conflict = zero, zero, zero, jnp.bool_(False)
    if problem.constrained:
        products, excess = point.ineq_multipliers * unpadded(g, g), jnp.maximum(g, 0)
        for rows in problem.matrices:  # a matrix counts as one row, by its largest eigenvalue
            spot = jnp.arange(rows.order**2).reshape(1, rows.order, rows.order) == 0
            total = jnp.sum(rows.read(products), axis=(1, 2), keepdims=True)
            top = excess_eigenvalues(rows.read(g))[:, None, None]
            products, excess = rows.write(products, spot * total), rows.write(excess, spot * top)
        products, excess = join([products, point.eq_multipliers * h]), join([excess, jnp.abs(h)])
        gap += jnp.sum(jnp.abs(products if smoothing is None else products[g.size :]))
        violation = greatest(excess)
        infeasibility = greatest(relative(excess, evidence.sensitivity(length)))
        drift = jnp.max(relative(excess, evidence.sensitivity(reach)))
        margin = jnp.sum(products) - domain_gap
        conflict = (infeasibility > tol) & (drift > problem.eps**0.75) & (margin > noise)
        conflict &= _in_conflict(problem, evidence, normal, reach, margin)
    residual = jnp.maximum(jnp.maximum(stationarity, relative(gap, scale)), infeasibility)
    return Assessment(
        value,
        residual,
        stationarity,
        gap,
        violation,
        infeasibility,
        scale,
        noise,
        conflict,
        drift,
        length,
    )


def _off_centre(problem: Problem, evidence: Evidence, smoothing: Array) -> Array:
    """The total distance of the products of slack and multiplier from `smoothing`."""
    point, (f, g, _) = evidence.point, evidence.values
    level = jnp.max(f) + smoothing / jnp.max(point.weights)
    error = jnp.sum(unpadded(f, jnp.abs(point.weights * (level - f) - smoothing)))
    error += jnp.sum(unpadded(g, jnp.abs(point.ineq_multipliers * g + smoothing)))
    if problem.domain.boxed:
        lower, upper = problem.domain.sides(point.x)
        below, above = point.x - lower, upper - point.x
        room = jnp.minimum(below, above)
        miss = point.normal - smoothing / above + smoothing / below
        error += jnp.sum(jnp.where((lower < upper) & (room < jnp.inf), jnp.abs(miss) * room, 0))
    return error


def _in_conflict(
    problem: Problem, evidence: Evidence, normal: Array, reach: Array, margin: Array
) -> Array:
    """Whether x minimises the weighted sum of the constraints, which is `margin` > 0 there.

    For convex constraints that proves infeasibility.
    """
    tol = max(_CERTAINTY, 10 * default_tol(problem.dtype))
    gradient = jnp.abs(evidence.constraint_gradient + normal)
    slope = evidence.constraint_magnitude + jnp.abs(normal)
    curvature = jnp.maximum(evidence.curvature, 0)
    # The curvature is the Lagrangian's, and counts only once the objective has no part in it.
    extent = jnp.minimum(margin, jnp.sum((slope + curvature * reach) * reach))
    cancels = relative(gradient, slope + jnp.sqrt(curvature) * jnp.sqrt(extent)) <= tol
    negligible = (reach > 0) & (relative(gradient * reach, extent) <= tol)
    # With no gradient at all x may be a maximum of the violation, which shows in the curvature
    # once the multipliers dwarf the objective.
    dwarfed = tol**2 * margin > jnp.maximum(jnp.abs(jnp.max(evidence.values[0])), 1)
    trapped = jnp.any(slope > 0) | (dwarfed & jnp.all(evidence.curvature >= 0))
    return jnp.all(cancels | negligible) & trapped
