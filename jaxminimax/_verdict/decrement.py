"""The Newton decrement r'M^-1 r: the part of the measure that sees all variables together.

Where columns are nearly dependent, every entry of the gradient r can be tiny while a long step
along their difference lowers the value. _measure/README.md states the test. It is the same for
every problem, and only the way to solve with M depends on the storage.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._backend.short_sums import with_short_sums
from jaxminimax._base.layout import join, split
from jaxminimax._base.numerics import (
    ROUNDINGS,
    greatest,
    lost_to_cancellation,
    positive_or,
    ratio,
    relative,
)
from jaxminimax._kkt.form import DenseForm, Form, Linearization
from jaxminimax._linalg import dense
from jaxminimax._linalg.operator import Operator, conjugate_gradients
from jaxminimax._linalg.sparse.matrix import Sparse
from jaxminimax._linalg.symmetric import congruent, decomposed
from jaxminimax._measure.evidence import Evidence
from jaxminimax._measure.optimality import Assessment
from jaxminimax._model.problem import Problem

# For a solver without a Newton matrix a dense one is formed, up to these sizes.
_VARIABLES = 200
_ENTRIES = 4_000_000
_SHIFT = 4  # roundings of the diagonal, which let a singular matrix be factorised
_SHIFT_GROWTH = 30.0  # for an indefinite one, of a nonconvex problem
_LEFTOVER = 6  # roundings of its terms, by which the gradient may miss being cancelled
_COUPLED = 16  # variables that a term of the value is taken to depend on, at most
_INACTIVE = 100  # tolerances: the weight of a row without a multiplier, which still limits a step
_LEAST_MARGIN = 1 / 16
_ZERO = 64  # roundings of its fall, below which a value is zero


class Decrement(NamedTuple):
    """`value` is relative to the value's scale. `products` counts those of conjugate gradients."""

    value: Array
    products: Array


def gradient_exceeds_rounding(problem: Problem, evidence: Evidence, now: Assessment) -> Array:
    """Otherwise the gradient has no direction, and a value with all its digits needs no test."""
    root = jnp.sqrt(jnp.abs(evidence.curvature * now.value) * _share(problem))
    terms = evidence.objective_magnitude + evidence.constraint_magnitude + root
    exceeds = jnp.any(jnp.abs(evidence.gradient) > ROUNDINGS * problem.eps * terms)
    return exceeds | (now.noise > problem.eps**0.6 * jnp.abs(now.value))


def _margin(problem: Problem, now: Assessment, before: Array) -> Array:
    """The part of the allowances for rounding, and for inactive rows, that is granted.

    In full they would pass a stiff problem whose value still falls, or whose scale is mostly its
    rounding, far from the optimum.
    """
    size = jnp.abs(now.value)
    falling = before - now.value > ROUNDINGS * problem.eps * size
    share = jnp.clip(jnp.where(falling, 0, ratio(size, now.scale)), _LEAST_MARGIN, 1)
    return jnp.where(size > now.noise, share, 1)


def _along(hessian: Any, ways: list[Array]) -> Array:
    """The curvature along each way. A kernel cannot hold a batch of sparse products."""
    if isinstance(hessian, Sparse):
        return jnp.stack([way @ (hessian @ way) for way in ways])
    return jax.vmap(lambda way: way @ (hessian @ way))(jnp.stack(ways))


def _share(problem: Problem) -> float:
    """The part of the value whose terms round in one entry of the gradient."""
    return min(1, _COUPLED / problem.n)


def newton_decrement(
    problem: Problem,
    form: Form | None,
    evidence: Evidence,
    now: Assessment,
    before: Array,
    origin: Array,
    tol: Array,
) -> Decrement:
    """The decrement, or a larger number where it cannot be established.

    `form` is the solver's, and `before` the value of the best point so far.
    """
    point, eps, tol = evidence.point, problem.eps, jnp.maximum(tol, problem.eps)
    entries = problem.n * sum(rows.size for rows in problem.functions)
    if form is None and problem.n <= _VARIABLES and entries <= _ENTRIES:
        form = DenseForm(problem)
    travel = point.x - origin
    reach = jnp.abs(point.x) + jnp.abs(travel)
    jacobians, hessian = _derivatives(problem, form, evidence, reach)
    margin = _margin(problem, now, before)
    # Without curvature, as along the variables of kinks, only the inactive rows limit a step.
    inactive = _INACTIVE * tol * (1 if problem.linear or problem.extras else margin**2)
    forces = _forces(problem, evidence, now, reach, inactive)
    if isinstance(form, DenseForm):
        matrix = _dense(
            hessian, *_on_eigenvectors(problem, evidence, jacobians, forces, now.scale), now.scale
        )
    else:
        matrix = _sparse_or_free(form, evidence, hessian, jacobians, forces, now.scale)

    # Part of the gradient may meet no curvature that the precision resolves. That part must be as
    # small as the gradient's own rounding.
    # The terms that cancel in a zero are those of x, and a start far away does not enlarge them.
    falls = _along(hessian, [travel, point.x])
    size, fall = jnp.abs(now.value), jnp.min(jnp.abs(falls))
    zero = size < _ZERO * eps * fall
    depth = jnp.where(zero, fall, size + now.noise) * _share(problem)
    margin = jnp.where(zero, 1, margin)
    terms = matrix.slopes + forces.domain_terms + margin * matrix.root * jnp.sqrt(depth)
    units = ratio(1, matrix.sizes)
    rounding = _LEFTOVER * eps * terms * units
    value, unresolved, products = matrix.solve(units * evidence.gradient, rounding, tol)
    # What is left of a zero is no offset, so it is a scale even where the value varies by less.
    value *= jnp.where(zero & (size > now.scale), now.scale / size, 1)
    value = jnp.maximum(value, tol * greatest(relative(jnp.abs(unresolved), rounding)) ** 2)

    scaled = matrix.sizes * travel * (np.arange(problem.n) < problem.own_count)
    lost = lost_to_cancellation(now.noise, now.value, scaled, matrix.square(scaled))
    lost &= (size > now.noise) | ~_travel_was_forced(problem, evidence, jacobians, origin)
    return Decrement(jnp.where(lost | jnp.isnan(value), 1, value), products)


class _Forces(NamedTuple):
    """The sizes of the multipliers, each of which stiffens M by its square over the scale.

    Attributes:
        rows: those of the components, `ineq` and `eq`.
        bounds: the domain's, on each variable.
        domain_terms: the size of the terms that make up the domain's normal.
    """

    rows: list[Array]
    bounds: Array
    domain_terms: Array


class _Matrix(NamedTuple):
    """M, in units in which its diagonal is about 1 and a unit step is worth the value's scale.

    Attributes:
        sizes: the reciprocals of those units.
        slopes: for each variable, the norm of the rows' forces on it.
        root: the square root of the Hessian's diagonal.
        solve: (r, its rounding, tol) -> r'M^-1 r, the part of r left out of that, and the products.
        square: the quadratic form.
    """

    sizes: Array
    slopes: Array
    root: Array
    solve: Callable[[Array, Array, Array], tuple[Array, Array, Array]]
    square: Callable[[Array], Array]


def _dense(hessian: Array, jacobians: Any, forces: _Forces, scale: Array) -> _Matrix:
    factors, root = join(forces.rows)[:, None], jnp.sqrt(jnp.abs(dense.diagonal(hessian)))
    terms = jnp.abs(factors * join(list(jacobians)))
    sizes = root * jnp.sqrt(scale) + forces.bounds + jnp.max(terms, axis=0)
    units, shares = ratio(1, sizes), ratio(forces.rows[0], jnp.max(forces.rows[0])) ** 2
    centred = jacobians[0] - (shares @ jacobians[0] / jnp.sum(shares))[None]
    rows, lengths = factors * join([centred, *jacobians[1:]]) * units[None], jnp.sqrt(scale) * units
    matrix = dense.gram(rows) + lengths[:, None] * hessian * lengths[None]
    matrix = dense.add_diagonal(matrix, (forces.bounds * units) ** 2)
    solve = _by_factor(
        lambda shift: dense.factorize(dense.add_diagonal(matrix, shift)),
        dense.solve,
        matrix,
        dense.diagonal(matrix),
    )
    slopes = jnp.sqrt(jnp.sum((terms * units[None]) ** 2, axis=0)) * sizes
    return _Matrix(sizes, slopes, root, solve, lambda step: step @ matrix @ step)


def _sparse_or_free(
    form: Form | None,
    evidence: Evidence,
    hessian: Any,
    jacobians: Any,
    forces: _Forces,
    scale: Array,
) -> _Matrix:
    """By the form's own factorisation, or without a form by conjugate gradients."""
    depth = jnp.sqrt(positive_or(scale, 1))
    weights, bounds = [(force / depth) ** 2 for force in forces.rows], (forces.bounds / depth) ** 2
    rows = [(w, jacobian) for w, jacobian in zip(weights, jacobians, strict=True) if w.size]
    if form is None and evidence.jacobians is None:
        squares = ((evidence.objective_magnitude + evidence.constraint_magnitude) / depth) ** 2
    else:
        squares = jnp.asarray(sum(w @ jacobian**2 for w, jacobian in rows))
    if form is None:
        curvature = with_short_sums(lambda: hessian.diagonal(evidence.curvature), bounds.size)
    else:
        curvature = jnp.abs(form.diagonal(hessian))
    sizes = jnp.sqrt(positive_or(curvature + bounds + squares, 1))

    def times(scaled: Array) -> Array:
        def product() -> Array:
            step = scaled / sizes
            changes = [jacobian @ step for _, jacobian in rows]
            changes[0] -= weights[0] @ changes[0] / jnp.sum(weights[0])
            pulls = sum((w * c) @ jacobian for (w, jacobian), c in zip(rows, changes, strict=True))
            return (hessian @ step + bounds * step + pulls) / sizes

        return with_short_sums(product, sizes.size, scaled)

    def iterate(gradient: Array, rounding: Array, tol: Array) -> tuple[Array, Array, Array]:
        shift = _SHIFT * float(jnp.finfo(tol.dtype).eps)
        return conjugate_gradients(times, shift, gradient, rounding, tol)

    solve: Any = iterate
    if form is not None:
        local = Linearization(evidence.values, jacobians)
        centred = form.centred(jacobians[0], weights[0])
        system = form.system(hessian, centred, local, (weights[1], weights[2]))

        def factorize(shift: Array) -> tuple[Any, Array]:
            factor = system.factor(bounds + shift * sizes**2)
            return factor, system.inertia(factor)

        solve = _by_factor(
            factorize,
            lambda factor, right: sizes * system.solve(factor, sizes * right),
            jax.tree.map(jnp.zeros_like, jax.eval_shape(system.factor, sizes)),
            jnp.ones_like(sizes),
        )
    slopes = depth * jnp.sqrt(squares)
    return _Matrix(depth * sizes, slopes, jnp.sqrt(curvature), solve, lambda z: z @ times(z))


def _by_factor(factorize: Any, substitute: Any, like: Any, diagonal: Array) -> Any:
    """`_Matrix.solve`, where `factorize(shift)` gives a factor and whether it is definite."""
    eps, diagonal = float(jnp.finfo(diagonal.dtype).eps), positive_or(diagonal, 1)

    def shift(number: Array) -> Array:
        return _SHIFT * eps * _SHIFT_GROWTH ** number.astype(diagonal.dtype) * diagonal

    def solve(gradient: Array, rounding: Array, tol: Array) -> tuple[Array, Array, Array]:
        (factor, _), number = dense.least_shifted(
            lambda k: factorize(shift(k)), lambda found: found[1], (like, jnp.bool_(False))
        )
        step = substitute(factor, gradient)
        # A larger shift than the second is owed to negative curvature, and not to rounding.
        return gradient @ step, shift(jnp.minimum(number, 1)) * step, jnp.int32(0)

    return solve


def _derivatives(
    problem: Problem, form: Form | None, evidence: Evidence, reach: Array
) -> tuple[Any, Any]:
    """The three Jacobians and the Lagrangian's Hessian: in the form's storage, or as operators."""
    x, multipliers = evidence.point.x, evidence.point.multipliers
    jacobians: Any = evidence.jacobians
    if jacobians is None and form is not None:
        jacobians = form.linearize(x).jacobians
    elif jacobians is None:
        jacobians = tuple(Operator.jacobian(rows.values, x) for rows in problem.functions)
    if evidence.hessian is not None:
        return jacobians, evidence.hessian
    exact = problem.twice_differentiable()
    if form is not None and exact:
        return jacobians, form.hessian(x, multipliers)

    def gradient(y: Array) -> Array:
        return problem.lagrangian_gradient(y, multipliers)

    lengths = positive_or(reach, positive_or(jnp.max(reach), 1))
    operator = with_short_sums(
        lambda: Operator.hessian(gradient, x, None if exact else lengths), problem.n
    )
    if form is None:
        return jacobians, operator
    columns = jax.vmap(operator.__matmul__)(jnp.eye(problem.n, dtype=x.dtype))
    return jacobians, (columns + columns.T) / 2


def _forces(
    problem: Problem, evidence: Evidence, now: Assessment, reach: Array, inactive: Array
) -> _Forces:
    point, (f, g, h), domain = evidence.point, evidence.values, problem.domain
    least = jnp.sqrt(inactive) * now.scale
    rows = [jnp.sqrt(point.weights) + ratio(least, now.scale + now.value - f), g, h]
    if problem.constrained:
        distances = jnp.pad(jnp.abs(g), (0, h.size)) + evidence.sensitivity(reach)
        both = jnp.abs(join(list(point.multipliers[1:]))) + ratio(least, distances)
        rows[1:] = split(both, [g.size, h.size])
    if domain.whole:
        return _Forces(rows, *[jnp.zeros_like(reach)] * 2)
    if domain.boxed:
        lower, upper = domain.sides(point.x)
        room = jnp.minimum(point.x - lower, upper - point.x)
        bounds = jnp.abs(point.normal) + ratio(least, positive_or(room + reach, upper - lower))
        return _Forces(rows, bounds, bounds)
    # The faces of another set are not known. Leaving their stiffness out makes the test stricter.
    bounds = jnp.full_like(reach, ratio(least, jnp.linalg.norm(reach)))
    return _Forces(rows, bounds, bounds + jnp.linalg.norm(point.normal))


def _on_eigenvectors(
    problem: Problem, evidence: Evidence, jacobians: Any, forces: _Forces, scale: Array
) -> tuple[Any, _Forces]:
    """The Jacobians and forces, with each matrix in the basis of its eigenvectors.

    There an entry between two binding eigenvalues is an equation. One between a binding and
    another eigenvalue curves the first, by its multiplier over their distance.
    """
    (df, dg, dh), (weights, ineq, eq) = jacobians, forces.rows
    for rows in problem.matrices:
        values, vectors = decomposed(rows.read(evidence.values[1]))
        z = jnp.sum(vectors * (rows.read(evidence.point.ineq_multipliers) @ vectors), axis=1)
        z, least = jnp.maximum(z, 0), ratio(scale, jnp.sum(z, axis=1))[:, None, None]
        distances = jnp.abs(values[:, None] + values[:, :, None]) + least
        squares = z[:, None] * z[:, :, None] + scale * ratio(z[:, None] + z[:, :, None], distances)
        dg, ineq = rows.write(dg, congruent(vectors, rows.read(dg))), rows.write(ineq, squares**0.5)
    return (df, dg, dh), forces._replace(rows=[weights, ineq, eq])


def _travel_was_forced(
    problem: Problem, evidence: Evidence, jacobians: Any, origin: Array
) -> Array:
    """Whether the start is infeasible or on a bound, so that there had to be some travel."""
    (_, g, h), travel, domain = evidence.values, evidence.point.x - origin, problem.domain
    least, forced = problem.eps ** (1 / 3) * jnp.abs(travel), jnp.bool_(False)
    if problem.constrained:
        excess = join([g - jacobians[1] @ travel, jnp.abs(h - jacobians[2] @ travel)])
        forced = jnp.any(excess > evidence.sensitivity(least))
    if domain.boxed:
        lower, upper = domain.sides(origin)
        forced |= jnp.any(((origin <= lower) | (origin >= upper)) & (least > 0))
    elif domain.projects_directly and not domain.whole:
        forced |= jnp.any(jnp.abs(domain.project(origin) - origin) > least)
    return forced
