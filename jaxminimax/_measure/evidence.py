"""What is known about a point: the input of the optimality measure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.layout import join
from jaxminimax._base.numerics import irregular, positive_or, ratio, relative
from jaxminimax._base.pytree import select
from jaxminimax._linalg.stacks import diagonals
from jaxminimax._model.problem import Point, Problem, unpadded

_FIRMER = 1.01  # it adds no more than a hundredth to a bound's part of the gap
# One probe can miss a coordinate's magnitude by cancellation; two rarely do.
_PROBES = 2
_ROTATED = 0.01  # of the mean eigenvalue of a multiplier: what any of its entries may be made of


class Evidence(NamedTuple):
    """A point with the values and derivatives at it.

    The magnitudes and the curvature only set scales. Too small an estimate makes the measure
    stricter, so an estimate must err on that side.

    Attributes:
        point: the point and its multipliers.
        values: the components, `ineq` and `eq` at x.
        objective_gradient: sum of w_i grad f_i.
        constraint_gradient: the same sum over `ineq` and `eq`, without the normal.
        objective_magnitude: sum of w_i |grad f_i|, by coordinate.
        constraint_magnitude: the same over `ineq` and `eq`.
        curvature: the diagonal of the Lagrangian's Hessian.
        sensitivity: lengths -> |Jacobian| @ lengths, for the rows of `ineq` and then `eq`.
        jacobians: those of the three functions, dense or sparse, if the solver has them.
        hessian: the Lagrangian's exact one, likewise.
    """

    point: Point
    values: tuple[Array, Array, Array]
    objective_gradient: Array
    constraint_gradient: Array
    objective_magnitude: Array
    constraint_magnitude: Array
    curvature: Array
    sensitivity: Callable[[Array], Array]
    jacobians: tuple[Any, Any, Any] | None = None
    hessian: Any = None

    @property
    def gradient(self) -> Array:
        """The Lagrangian's, with the normal."""
        return self.objective_gradient + self.constraint_gradient + self.point.normal


def from_jacobians(
    point: Point,
    values: tuple[Array, Array, Array],
    jacobians: tuple[Any, Any, Any],
    curvature: Array,
) -> Evidence:
    """Evidence from the Jacobians at the point, whose padded rows are zero."""
    gradient, magnitude = _constraint_terms(point, jacobians)
    sizes = [abs(jacobian) for v, jacobian in zip(values[1:], jacobians[1:], strict=True) if v.size]
    return Evidence(
        point,
        values,
        point.weights @ jacobians[0],
        gradient,
        point.weights @ abs(jacobians[0]),
        magnitude,
        curvature,
        lambda lengths: join([size @ lengths for size in sizes] or [lengths[:0]]),
        jacobians,
    )


def _constraint_terms(point: Point, jacobians: tuple[Any, Any, Any]) -> tuple[Array, Array]:
    pairs = zip(point.multipliers[1:], jacobians[1:], strict=True)
    terms = [(y @ jacobian, jnp.abs(y) @ abs(jacobian)) for y, jacobian in pairs if y.size]
    if len(terms) == 2:
        return terms[0][0] + terms[1][0], terms[0][1] + terms[1][1]
    return terms[0] if terms else (jnp.zeros_like(point.x),) * 2


def by_probing(problem: Problem, point: Point, origin: Array) -> Evidence:
    """Evidence from a fixed number of vector-Jacobian products, in O(n + m) memory."""
    f, pull_objective = jax.vjp(problem.components, point.x)
    objective = _sum_and_magnitude(pull_objective, point.weights)
    both = jnp.concatenate(point.multipliers[1:])
    rows, pull = jax.vjp(_constraints(problem), point.x)
    constraints = _sum_and_magnitude(pull, both)

    def sensitivity(lengths: Array) -> Array:
        # Transposing the pullback gives Jacobian-vector products without forward mode.
        _, push = jax.vjp(lambda v: pull(v)[0], jnp.zeros_like(both))
        probes = _probes(problem.n, problem.dtype) * lengths[None]
        return unpadded(rows, jnp.max(jnp.abs(jax.vmap(push)(probes)[0]), axis=0))

    return Evidence(
        point,
        (f, rows[: problem.ineq.size], rows[problem.ineq.size :]),
        objective[0],
        constraints[0],
        objective[1],
        constraints[1],
        probe_curvature(problem, point, objective[0] + constraints[0], origin),
        sensitivity,
    )


def trimmed(
    problem: Problem, evidence: Evidence, origin: Array, tol: Array, stagnant: Array | bool = False
) -> Evidence:
    """The evidence with other multipliers, where the gradients then cancel as well.

    Any choice of multipliers is a valid claim, so the better one is measured.
    """
    if problem.matrices:
        evidence = _with_matrix_terms(problem, evidence)
    elif problem.constrained:
        evidence = _purified(problem, evidence, origin, tol)
    if not problem.domain.boxed:
        return evidence
    # A bound pushes back as hard as it is pushed, up to a little more than its claim.
    normal, push = evidence.point.normal, evidence.objective_gradient + evidence.constraint_gradient
    needed = jnp.clip(-push, jnp.minimum(_FIRMER * normal, 0), jnp.maximum(_FIRMER * normal, 0))
    # A `stagnant` solver may have lost the force of a bound that its variable rests on.
    x, value = evidence.point.x, jnp.max(evidence.values[0])
    rests = jnp.abs(push * (problem.domain.pressed(-push, x) - x)) < problem.eps * jnp.abs(value)
    needed = jnp.where(stagnant & rests, -push, needed)
    return evidence._replace(point=evidence.point._replace(normal=needed))


def _with_matrix_terms(problem: Problem, evidence: Evidence) -> Evidence:
    """An entry of a matrix multiplier is a sum of terms as large as those on its diagonal."""
    assert evidence.jacobians is not None
    sizes = evidence.point.ineq_multipliers
    for rows in problem.matrices:
        diagonal = jnp.abs(diagonals(rows.read(sizes)))
        roots = jnp.sqrt(diagonal + _ROTATED * jnp.mean(diagonal, axis=1, keepdims=True))
        sizes = rows.write(sizes, roots[:, None] * roots[:, :, None])
    terms = _constraint_terms(evidence.point._replace(ineq_multipliers=sizes), evidence.jacobians)
    return evidence._replace(constraint_magnitude=terms[1])


def _purified(problem: Problem, evidence: Evidence, origin: Array, tol: Array) -> Evidence:
    """Where there are many solutions, some variables feel only multipliers that should be zero."""
    point, (f, g, h) = evidence.point, evidence.values
    reach = jnp.abs(point.x) + jnp.abs(point.x - origin)
    pull = evidence.objective_magnitude
    work = jnp.abs(jnp.max(f)) + (pull + jnp.abs(evidence.curvature) * reach) @ reach
    negligible = jnp.where(jnp.any(pull > 0), tol * work, jnp.inf)
    reach += problem.eps**0.25 * jnp.max(reach)  # a force that holds a variable at zero counts
    terms, both = evidence.sensitivity(reach), jnp.concatenate(point.multipliers[1:])
    both = jnp.where(jnp.abs(both) * terms <= negligible, 0, both)
    weak = (jnp.abs(point.normal) * reach <= negligible) & (pull == 0) & problem.domain.boxed
    point = Point(
        point.x, point.weights, both[: g.size], both[g.size :], jnp.where(weak, 0, point.normal)
    )
    if evidence.jacobians is None:
        gradient, magnitude = _sum_and_magnitude(jax.vjp(_constraints(problem), point.x)[1], both)
    else:
        gradient, magnitude = _constraint_terms(point, evidence.jacobians)

    def imbalance(gradient: Array, magnitude: Array, normal: Array) -> Array:
        size = pull + magnitude + jnp.abs(normal) + jnp.sqrt(jnp.abs(evidence.curvature) * work)
        return jnp.max(relative(jnp.abs(evidence.objective_gradient + gradient + normal), size))

    claimed = evidence.constraint_gradient, evidence.constraint_magnitude, evidence.point.normal
    better = imbalance(gradient, magnitude, point.normal) < imbalance(*claimed)
    # Where the constraints are not met, their multipliers are what proves a conflict.
    better &= jnp.all(jnp.concatenate([g, jnp.abs(h)]) <= tol * terms)
    point, gradient, magnitude = select(
        better, (point, gradient, magnitude), (evidence.point, *claimed[:2])
    )
    return evidence._replace(
        point=point, constraint_gradient=gradient, constraint_magnitude=magnitude
    )


def _constraints(problem: Problem) -> Callable[[Array], Array]:
    return lambda x: jnp.concatenate([problem.ineq(x), problem.eq(x)])


def probe_curvature(problem: Problem, point: Point, gradient: Array, origin: Array) -> Array:
    """Estimate the Hessian's diagonal from differences of the Lagrangian's `gradient`.

    Each variable moves in proportion to its own size, so the estimate follows its units.
    """
    if problem.linear:
        return jnp.zeros_like(point.x)
    x = point.x
    size = positive_or(jnp.abs(x) + problem.eps**0.25 * jnp.abs(x - origin), 0)
    size = positive_or(size, problem.eps**0.25 * positive_or(jnp.max(size), 1))
    length = problem.eps**0.625 * size  # a few hundred roundings at least: one digit is enough

    def probe(signs: Array) -> tuple[Array, Array]:
        moved = x + length * signs
        if problem.domain.projects_directly:
            moved = problem.domain.project(moved)
        change = problem.lagrangian_gradient(moved, point.multipliers) - gradient
        return jnp.abs(change), ratio(jnp.linalg.norm(change), jnp.linalg.norm(moved - x))

    changes, overall = jax.vmap(probe)(_probes(problem.n, problem.dtype))
    # A small variable that is coupled to large ones would inherit their change; the cap stops it.
    cap = jnp.max(overall) * jnp.linalg.norm(length) / jnp.min(length)
    cap = jnp.minimum(cap, jnp.max(overall) / problem.eps**0.25)
    return positive_or(jnp.minimum(jnp.max(changes, axis=0) / length, cap), 0)


def _probes(size: int, dtype: jnp.dtype) -> Array:
    return jnp.stack([irregular(size, dtype, seed) for seed in range(_PROBES)])


def _sum_and_magnitude(pull: Callable[[Array], tuple[Array]], multipliers: Array) -> Array:
    signs = _probes(multipliers.size, multipliers.dtype)
    sums = jax.vmap(pull)(jnp.concatenate([multipliers[None], signs * multipliers[None]]))[0]
    return jnp.stack([sums[0], jnp.max(jnp.abs(sums), axis=0)])
