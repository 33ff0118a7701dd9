"""Dense factorisations for the Newton methods."""

import jax
import jax.numpy as jnp
from jax import Array

_INVERTED = 24  # up to this size, a factor is kept as its inverse: products beat substitutions


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(diagonal.size, dtype=bool), matrix + diagonal[None], matrix)


def diagonal(matrix: Array) -> Array:
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def gram(matrix: Array) -> Array:
    """matrix' matrix."""
    return jax.lax.dot_general(matrix, matrix, (((0,), (0,)), ((), ())))


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """matrix' diag(weights) matrix."""
    return jax.lax.dot_general(weights[:, None] * matrix, matrix, (((0,), (0,)), ((), ())))


@jax.jit
def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of the Cholesky factor. A CPU kernel recognises this call by its name."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


def factorize(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor L in the form that `solve` takes, and whether there is one."""
    if len(matrix) <= _INVERTED:
        factor = inverse_cholesky(matrix)
    else:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, factor[-1, -1] < jnp.inf


def half_solve(factor: Array, right: Array, transpose: bool = False) -> Array:
    """L^-1 right, or L'^-1 right."""
    if len(factor) <= _INVERTED:
        return (factor.T if transpose else factor) @ right
    return jax.scipy.linalg.solve_triangular(factor, right, lower=True, trans=int(transpose))


def solve(factor: Array, right: Array) -> Array:
    return half_solve(factor, half_solve(factor, right), transpose=True)
