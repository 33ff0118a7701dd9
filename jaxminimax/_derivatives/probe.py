"""Look for the error that a small residual hides, by one more system whose solution is known.

A right side with little along a nearly null direction is met whatever the solution has along it.
What the known solution loses shows that direction, and how much error a residual stands for.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.numerics import irregular, ratio
from jaxminimax._derivatives.refinement import ACCURACY, Equations, Solved, solve

_MARGIN = 20  # by which one probe may underrate the error


def solve_and_probe(equations: Equations, rights: Array, count: int) -> Solved:
    """Solve for the first of the `rights`, probing `count` variables, and roughly for the rest."""
    units, n, eps = equations.units, equations.n, float(jnp.finfo(rights.dtype).eps)
    known = jnp.pad(units[:count] * irregular(count, rights.dtype), (0, units.size - count))
    image, scales, given = equations.product(known), ratio(1, units), len(rights)
    rights = jnp.concatenate([rights, image[None]])

    def doubtful(found: Solved) -> Array:
        lost = jnp.linalg.norm((scales * (known - found.solution[-1]))[:count])
        allowed = eps**ACCURACY / _MARGIN * jnp.linalg.norm(scales * found.solution[0])
        return equations.shifted & (lost * found.residual[0] > allowed * found.residual[-1])

    def next_row(last: tuple[Array, Array, Solved]) -> tuple[Array, Array, Solved]:
        row, _, found = last
        right = jax.lax.dynamic_index_in_dim(rights, row, keepdims=False)
        new = solve(equations, right, rough=(row > 0) & (row < given))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
        found = jax.tree.map(put, found, new)
        return row + 1, doubtful(found), found

    # Until the probe is solved all of it counts as lost, which a long solution can bear.
    zero, rounding = jnp.zeros_like(rights), eps * jnp.linalg.norm(units * image)
    blank = Solved(zero, zero[:, :n], jnp.full(given + 1, rounding))
    start = jnp.uint32(0), jnp.bool_(False), blank
    _, doubt, found = jax.lax.while_loop(
        lambda c: c[0] < given + c[1].astype(jnp.uint32), next_row, start
    )
    lost = (known - found.solution[-1])[:n]
    null = lost / (eps**0.7 * jnp.linalg.norm(scales[:n] * lost))
    null = jnp.where(doubt & jnp.all(found.null[0] == 0), null, found.null[0])
    solutions = jnp.where(jnp.isnan(lost[0]), jnp.nan, found.solution[:given])
    return Solved(solutions, null, found.residual[0])
