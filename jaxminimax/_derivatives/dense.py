"""Solve the linearised conditions with dense matrices, singular or not.

The scaled matrix is regularised and factorised, and the solution refined against the true
matrix. What is singular to within the regularisation gets the least-squares solution.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._evidence import Evidence
from jaxminimax._numerics import positive_or, ratio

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
    n = len(hessian)
    eps = float(jnp.finfo(hessian.dtype).eps)

    def solve(transpose: bool, right: Vectors) -> Vectors:
        corner = hessian
        if projection is not None:
            corner = hessian @ projection + (jnp.eye(n, dtype=hessian.dtype) - projection) / stride
        curvature = jnp.abs(jnp.diagonal(corner))
        slope = evidence.objective_magnitude + evidence.constraint_magnitude
        lengths = column_scales(curvature, slope, evidence)
        sizes = jnp.max(jnp.maximum(jnp.abs(rows), magnitudes) * lengths[None], axis=1)
        units = ratio(1, sizes)
        # More rows than variables are compressed to n orthogonal combinations.
        basis, upper = None, units[:, None] * rows * lengths[None]
        if len(rows) > n:
            basis, upper = jnp.linalg.qr(upper)
        lower = (
            upper if projection is None else (upper / lengths[None]) @ projection * lengths[None]
        )
        zeros = jnp.zeros((len(upper),) * 2, upper.dtype)
        matrix = jnp.block([[lengths[:, None] * corner * lengths[None], upper.T], [lower, zeros]])
        signs = jnp.concatenate([positive_or(curvature * lengths**2, 1), -1 + zeros[0]])
        signs = jnp.where(signs > 0, jnp.maximum(signs, eps**0.5), signs)

        second = units * right[1] if basis is None else (units * right[1]) @ basis
        vector = jnp.concatenate([lengths * right[0], second])
        solution = _refined(matrix.T if transpose else matrix, eps**0.75 * signs, vector)
        v = solution[n:] if basis is None else basis @ solution[n:]
        return lengths * solution[:n], units * v

    return (lambda right: solve(False, right)), (lambda right: solve(True, right))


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
