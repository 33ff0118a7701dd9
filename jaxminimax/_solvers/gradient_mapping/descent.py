"""What the gradient-mapping methods share: the step x_f(y; L), with L checked or found.

Once the differences of values are lost in rounding, the test of L reads those of the gradients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._backend.short_sums import with_short_sums
from jaxminimax._base.numerics import ROUNDINGS, greatest, positive_or, ratio
from jaxminimax._base.status import Cause
from jaxminimax._driver.solver import Task
from jaxminimax._linalg.active_set import starting_weights
from jaxminimax._measure.evidence import Evidence, from_jacobians, probe_curvature
from jaxminimax._model.problem import Point, Problem, unpadded
from jaxminimax._rows.rows import stack
from jaxminimax._sets.base import all_finite
from jaxminimax._solvers.gradient_mapping.dual import first_duals, solve_mapping

_GROWTH = (2.0, 100.0)  # a refused L rises to the measured curvature, within these factors
_RETREAT = 10.0  # the factor after a step to a point that is not finite
_BACKTRACKS = 100  # at those factors, more than any range of floats that a start can be off by
_SHRINK = 0.9  # an accepted L falls slowly, so that few steps are refused
_FLAT_SHRINK = 0.25  # and fast where the step met next to no curvature,
_FLAT = 1e-3  # that is, less than this fraction of L
_DUAL_ROUNDINGS = 16  # a duality gap beyond this many roundings of the values is a real error


class Local(NamedTuple):
    """The components followed by the rows of `ineq`, linearised at x.

    `terms` is the size of what each value is made of, to which its rounding is proportional.
    """

    x: Array
    values: Array
    jacobian: Array
    terms: Array

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Local":
        values, jacobian = with_short_sums(lambda: stack(problem.functions).linearize(x), x.size, x)
        jacobian = unpadded(values, jacobian)
        terms = unpadded(values, jnp.abs(values)) + jnp.sum(jnp.abs(jacobian * x[None]), axis=1)
        return cls(x, values, jacobian, terms)

    @property
    def finite(self) -> Array:
        """Whether a step can start here. If every row is -inf, that is not padding."""
        return (jnp.max(self.values) > -jnp.inf) & all_finite(self.terms)

    def levelled(self, levels: Array | float = 0.0) -> Array:
        """The values minus `levels`, with those that tie for the largest up to rounding equal.

        Otherwise their rounding would move every step, and the iterates could not come to rest.
        """
        values = self.values - levels
        doubt = ROUNDINGS / 2 * jnp.finfo(values.dtype).eps * self.terms
        return jnp.minimum(values + doubt, jnp.max(values))


class Iterate(NamedTuple):
    """A point, with what the step that led to it found.

    Attributes:
        local: the point and its linearisation.
        weights: the multipliers of its rows.
        normal: the domain's multiplier.
        duals: where the next gradient mapping starts.
        L: the constant of that step.
        next_L: the constant that the next step tries first.
        cause: why the step failed, if it did. The point is then the one before it.
    """

    local: Local
    weights: Array
    normal: Array
    duals: Array
    L: Array
    next_L: Array
    cause: Array


def first_iterate(task: Task, L: Any) -> Iterate:
    """The projection of the start, with the warm start's multipliers and a first L."""
    problem = task.problem
    x, cause = problem.domain.enter(task.x0)
    local = Local.at(problem, x)
    warm = problem.point_at(x) if task.warm is None else task.warm
    m = problem.components.size
    weights = starting_weights(warm.weights, local.values[:m], m, m)
    multipliers = unpadded(local.values[m:], jnp.maximum(warm.ineq_multipliers, 0))
    weights = jnp.concatenate([weights, multipliers]) / (1 + jnp.sum(multipliers))
    L = guess_L(local, weights) if L is None else jnp.asarray(L, problem.dtype)
    normal = warm.normal / (1 + jnp.sum(multipliers))
    return Iterate(local, weights, normal, first_duals(problem.domain, weights), L, L, cause)


def guess_L(local: Local, weights: Array) -> Array:
    """The constant whose step is as long as x, or would cancel the value, whichever is longer."""
    slope = weights @ jnp.linalg.norm(local.jacobian, axis=1)
    value = weights @ unpadded(local.values, jnp.abs(local.values))
    length = jnp.maximum(jnp.linalg.norm(local.x), ratio(value, slope))
    return positive_or(slope / positive_or(length, 1), 1)


def remainders(task: Task, start: Local, end: Local, L: Array) -> tuple[Array, Array]:
    """How far each row at `end` is above its linearisation at `start`, and the rounding in that.

    A difference of values loses half its digits or more as the points close in. The trapezoid
    rule on the gradients then takes over, which is exact for a quadratic.
    """
    eps, step = task.problem.eps, end.x - start.x
    reach = _reach(task, start.x)
    by_values = end.values - start.values - start.jacobian @ step
    by_gradients = (end.jacobian @ step - start.jacobian @ step) / 2
    terms = start.terms + (L * reach) @ reach
    blurred = jnp.abs(by_values - by_gradients) <= eps**0.5 * terms
    padded = (start.values == -jnp.inf) | (end.values == -jnp.inf)
    size = jnp.sum(jnp.abs(start.jacobian * step[None]), axis=1)
    size += (L * jnp.abs(start.x)) @ jnp.abs(step)
    remainder = jnp.where(blurred, by_gradients, by_values)
    return jnp.where(padded, 0, remainder), ROUNDINGS * eps * size


def beyond_doubt(task: Task, start: Local, end: Local, L: Array, rounding: Array) -> Array:
    """An error that no remainder has, even if the functions cancel large terms inside.

    A user's constant is called wrong only by this margin.
    """
    eps = task.problem.eps
    hidden = ROUNDINGS * eps * (L * _reach(task, start.x)) @ jnp.abs(end.x - start.x)
    return (rounding + hidden) / eps ** (1 / 3)


def _reach(task: Task, x: Array) -> Array:
    return jnp.abs(x) + jnp.abs(x - task.origin)


def descend(
    task: Task,
    last: Iterate,
    start: Local,
    estimate: bool,
    least_L: Any = None,
    levels: Array | float = 0.0,
    fraction: Array | None = None,
) -> Iterate:
    """Step from `start` to x_f(start; L), where no row may end above the model.

    Args:
        task: the solve.
        last: the current iterate.
        start: the point y to step from.
        estimate: whether to raise L until the model holds, and not to fail if it does not.
        least_L: a value that an estimate stays above.
        levels: what to subtract from the rows.
        fraction: the part of the step to take, if not all.
    """
    problem = task.problem
    values = start.levelled(levels)

    def attempt(L: Array, duals: Array) -> tuple[Iterate, Array]:
        found = solve_mapping(values, start.jacobian, start.x, L, problem.domain, duals)
        x = found.x if fraction is None else found.x - (1 - fraction) * found.shift
        end = Local.at(problem, x)
        linear = values - jnp.max(values) + start.jacobian @ found.shift
        slack = jnp.where(found.weights > 0, 0, jnp.max(linear) - linear)
        remainder, rounding = remainders(task, start, end, L)
        margin = rounding if estimate else beyond_doubt(task, start, end, L, rounding)
        rise = greatest(remainder - margin - slack)
        if estimate:
            # A tiny L can also spoil the step through the accuracy of the dual.
            error = found.weights @ unpadded(values, jnp.max(linear) - linear)
            terms = jnp.max(jnp.where(slack == 0, start.terms + end.terms, 0))
            error -= _DUAL_ROUNDINGS * problem.eps * terms
            rise = jnp.where(error > 0, jnp.maximum(rise, 0) + error, rise)
        curvature = ratio(2 * rise, jnp.sum((x - start.x) ** 2))
        cause = jnp.where(end.finite & (curvature <= L), Cause.RUNNING, Cause.L_TOO_SMALL)
        raised = jnp.clip(curvature, _GROWTH[0] * L, _GROWTH[1] * L)
        raised = jnp.where(end.finite & ~jnp.isnan(raised), raised, _RETREAT * L)
        lowered = jnp.where(curvature < _FLAT * L, _FLAT_SHRINK, _SHRINK).astype(L.dtype) * L
        lowered = jnp.maximum(jnp.maximum(lowered, curvature), _floor(start, least_L))
        next_L = jnp.where(cause == Cause.RUNNING, lowered, raised) if estimate else L
        iterate = Iterate(end, found.weights, found.normal, found.duals, L, next_L, cause)
        return iterate._replace(cause=cause.astype(jnp.int32)), cause != Cause.RUNNING

    if estimate:
        new, refused, _ = jax.lax.while_loop(
            lambda state: state[1] & (state[2] < _BACKTRACKS),
            lambda state: (*attempt(state[0].next_L, state[0].duals), state[2] + 1),
            (last, jnp.bool_(True), jnp.int32(0)),
        )
        failure = jnp.int32(Cause.STALLED)
    else:
        new, refused = attempt(last.L, last.duals)
        failure = jnp.where(start.finite, new.cause, int(Cause.NON_FINITE_VALUE))
    return jax.lax.cond(refused, lambda: last._replace(cause=failure), lambda: new)


def _floor(local: Local, least_L: Any) -> Array:
    """The least L: the user's, and one that keeps the square of a step's length finite."""
    floor = jnp.linalg.norm(local.jacobian) * float(jnp.finfo(local.x.dtype).max) ** -0.45
    floor = jnp.maximum(floor, jnp.finfo(floor.dtype).tiny ** 0.9)
    return floor if least_L is None else jnp.maximum(floor, jnp.asarray(least_L, floor.dtype))


def significant(local: Local, multipliers: Array) -> Array:
    """The multipliers without those of padding, and without the dust that a dual can leave.

    The measure would take a variable that only such a row reads for one far from stationary.
    """
    dust = jnp.finfo(multipliers.dtype).eps ** 3
    return jnp.where((multipliers > dust) & (local.values > -jnp.inf), multipliers, 0)


def evidence_at(task: Task, local: Local, multipliers: Array, normal: Array) -> Evidence:
    """Evidence for the rows' `multipliers`, of which the components' sum to 1."""
    problem = task.problem

    def parts(array: Array) -> tuple[Array, Array, Array]:
        return array[: problem.components.size], array[problem.components.size :], array[:0]

    point = Point(local.x, *parts(significant(local, multipliers)), normal)
    evidence = from_jacobians(point, parts(local.values), parts(local.jacobian), normal)
    return evidence._replace(curvature=curvature_at(task, evidence))


def curvature_at(task: Task, evidence: Evidence) -> Array:
    """The measure's estimate of the curvature, from the evidence's point and gradients."""
    gradient = evidence.objective_gradient + evidence.constraint_gradient
    return with_short_sums(
        lambda: probe_curvature(task.problem, evidence.point, gradient, task.origin), gradient.size
    )
