"""Solve the linearised conditions with dense matrices, singular or not.

A well-conditioned system yields to one Cholesky factorisation of H + A'A / delta. Any other is
regularised and factorised whole. Either way the solution is refined against the true matrix. What
is singular to within the regularisation gets the least-squares solution.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax import _linalg
from jaxminimax._cpu import accelerated
from jaxminimax._evidence import Evidence
from jaxminimax._numerics import positive_or, ratio
from jaxminimax._pytree import select

Vectors = tuple[Array, Array]
Solve = Callable[[Vectors], Vectors]

_REFINEMENTS = 5


def column_scales(curvature: Array, slope: Array, evidence: Evidence) -> Array:
    """Lengths for the variables under which no curvature, and no slope, is above 1."""
    natural = jnp.sum(ratio(slope**2, curvature))
    size = jnp.abs(jnp.max(evidence.values[0])) + slope @ jnp.abs(evidence.point.x)
    value = positive_or(jnp.minimum(positive_or(natural, size), positive_or(size, natural)), 1)
    squares = curvature + slope / value * slope
    return 1 / jnp.sqrt(positive_or(squares, positive_or(jnp.max(squares), 1)))


def dense_solvers(
    hessian: Array,
    rows: Array,
    magnitudes: Array,
    projection: Array | None,
    stride: Array,
    evidence: Evidence,
) -> tuple[Solve, Solve]:
    """Solvers for the system and for its transpose.

    Args:
        hessian: H.
        rows: A, with zeros in the inactive rows.
        magnitudes: the sizes of the gradients that A's rows were formed from.
        projection: P, or None for the identity.
        stride: the factor of the normal in the projection.
        evidence: for the scales.
    """
    corner = hessian
    if projection is not None:
        identity = jnp.eye(len(hessian), dtype=hessian.dtype)
        corner = hessian @ projection + (identity - projection) / stride

    def scaled(right: Vectors, method: Callable[..., tuple[Array, ...]]) -> tuple[Array, ...]:
        slope = evidence.objective_magnitude + evidence.constraint_magnitude
        lengths = column_scales(jnp.abs(_linalg.diagonal(corner)), slope, evidence)
        sizes = jnp.max(jnp.maximum(jnp.abs(rows), magnitudes) * lengths[None], axis=1)
        units = ratio(1, sizes)
        u, v, *others = method(
            lengths[:, None] * corner * lengths[None],
            units[:, None] * rows * lengths[None],
            None if projection is None else projection / lengths[:, None] * lengths[None],
            (lengths * right[0], units * right[1]),
        )
        return lengths * u, units * v, *others

    def solve(transpose: bool, right: Vectors) -> Vectors:
        def whole() -> Vectors:
            u, v = scaled(right, functools.partial(_by_lu, transpose))
            return u, v

        if projection is not None:
            return whole()
        u, v, settled = accelerated(lambda: scaled(right, _by_cholesky), heavy=False)
        return jax.lax.cond(
            _in_any_instance(~settled), lambda: select(settled, (u, v), whole()), lambda: (u, v)
        )

    return functools.partial(solve, False), functools.partial(solve, True)


@jax.custom_batching.custom_vmap
def _in_any_instance(flag: Array) -> Array:
    """A predicate that `vmap` does not batch, so that a branch which none needs is skipped."""
    return flag


@_in_any_instance.def_vmap
def _over_batch(_size: int, _batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_instance(jnp.any(flag)), False


def _by_cholesky(
    hessian: Array, rows: Array, _projection: None, right: Vectors
) -> tuple[Array, Array, Array]:
    """The solution, and whether the refinement has settled on it."""
    eps = float(jnp.finfo(hessian.dtype).eps)
    delta = eps**0.5
    floor = eps * _linalg.diagonal(hessian) / delta + eps
    factor, _ = _linalg.factorize(_linalg.add_diagonal(hessian + _linalg.gram(rows) / delta, floor))

    def unsettled(state: tuple[Array, ...]) -> Array:
        return ~state[2] & (state[3] < _REFINEMENTS)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, v, _, count = state
        miss = right[1] - rows @ u
        du = _linalg.solve(factor, right[0] - hessian @ u + (miss / delta - v) @ rows)
        dv = (rows @ du - miss) / delta
        # The multipliers of dependent rows drift by rounding over delta, so `miss` speaks for v.
        change = jnp.maximum(jnp.max(jnp.abs(du)), jnp.max(jnp.abs(miss)))
        return u + du, v + dv, change <= eps**0.75 * jnp.max(jnp.abs(u + du)) + least, count + 1

    least = eps**0.9 * jnp.maximum(jnp.max(jnp.abs(right[0])), jnp.max(jnp.abs(right[1])))
    start = (jnp.zeros_like(right[0]), jnp.zeros_like(right[1]), jnp.bool_(False), jnp.int32(0))
    u, v, settled, _ = jax.lax.while_loop(unsettled, refine, start)
    return u, v, settled


def _by_lu(
    transpose: bool, corner: Array, upper: Array, projection: Array | None, right: Vectors
) -> Vectors:
    n, eps = len(corner), float(jnp.finfo(corner.dtype).eps)
    basis, second = None, right[1]
    if len(upper) > n:  # more rows than variables are compressed to n orthogonal combinations
        basis, upper = jnp.linalg.qr(upper)
        second = second @ basis
    lower = upper if projection is None else upper @ projection
    zeros = jnp.zeros((len(upper),) * 2, upper.dtype)
    matrix = jnp.block([[corner, upper.T], [lower, zeros]])
    curvature = jnp.maximum(positive_or(jnp.abs(jnp.diagonal(corner)), 1), eps**0.5)
    regularisation = eps**0.75 * jnp.concatenate([curvature, zeros[0] - 1])
    vector = jnp.concatenate([right[0], second])
    solution = _refined(matrix.T if transpose else matrix, regularisation, vector)
    return solution[:n], solution[n:] if basis is None else basis @ solution[n:]


def _refined(matrix: Array, regularisation: Array, vector: Array) -> Array:
    """The least-squares solution; NaN if the refinement does not settle."""
    lu, _, order = jax.lax.linalg.lu(matrix + jnp.diag(regularisation))

    def refine(_index: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, last, _ = state
        miss = (vector - matrix @ solution)[order]
        half = jax.scipy.linalg.solve_triangular(lu, miss, lower=True, unit_diagonal=True)
        change = jax.scipy.linalg.solve_triangular(lu, half, lower=False)
        return solution + change, change, last

    zero = jnp.zeros_like(vector)
    solution, last, before = jax.lax.fori_loop(0, _REFINEMENTS, refine, (zero, zero, zero))
    # A singular direction gains the same amount in every pass, which is how it is removed.
    solution -= _REFINEMENTS * last
    eps = jnp.finfo(vector.dtype).eps
    size = jnp.max(jnp.abs(solution)) + jnp.max(jnp.abs(vector))
    unsettled = jnp.max(jnp.abs(last - before))
    return jnp.where(unsettled <= eps**0.25 * (size + jnp.max(jnp.abs(last))), solution, jnp.nan)
