"""Dense factorisations for the Newton methods."""

import jax
import jax.numpy as jnp
from jax import Array


def gram(matrix: Array) -> Array:
    """matrix' matrix."""
    return jax.lax.dot_general(matrix, matrix, (((0,), (0,)), ((), ())))


def factorize(matrix: Array) -> tuple[Array, Array]:
    """A Cholesky factor for `solve`, and whether the matrix is positive definite."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, factor[-1, -1] < jnp.inf


def solve(factor: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), vector)
