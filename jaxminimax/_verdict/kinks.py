"""Compare a rewritten problem with the user's own functions at a point."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.layout import join
from jaxminimax._base.numerics import ROUNDINGS, greatest, irregular, positive_or, relative
from jaxminimax._model.problem import Point, Problem, unpadded
from jaxminimax._reformulate.kinks import Kinks

_SHORTFALL = 10  # tolerances by which the new variables together may fall short of their kinks
_FAR = 16  # the longer probe over the shorter: a kink bends 16 times as much there, a curve 256
_SLIGHT = 1e-4  # of the change along the probe: a smaller bend is put down to rounding


def rewriting_error(
    kinks: Kinks, own: Problem, point: Point, origin: Array, scale: Array, tol: Array
) -> Array:
    """How far the user's `own` functions are from the rewritten ones, to be compared with `tol`."""
    problem, x = kinks.apply(own), point.x[: own.n]
    difference = greatest(own.components(x)) - jnp.max(problem.components(point.x))
    error = relative(jnp.abs(difference), _SHORTFALL * scale)
    # Where a norm's u is zero, its equation r = u w takes any force. The norm itself does not.
    error = jnp.maximum(error, kinks.outside(own, point) ** 2)
    if not any(part.slots for part in kinks.groups[1]):
        return error
    # A row may be violated by as much as a small rise in the new variables would change it.
    size, true = sum(part.size for part in kinks.groups[1]), own.ineq(x)
    reach = jnp.abs(point.x) + jnp.abs(point.x - origin)
    rise = jnp.sqrt(tol) * (reach + jnp.sqrt(tol) * jnp.max(reach))
    moved = point.x + jnp.where(jnp.arange(rise.size) < own.n, 0, rise)
    rows, raised = jax.vmap(problem.ineq)(jnp.stack([point.x, moved]))[:, :size]
    allowed = kinks.gathered(1, unpadded(rows, jnp.abs(raised - rows) + jnp.abs(rows)), jnp.max)
    true = unpadded(kinks.gathered(1, rows, jnp.max), true)  # an inner eigenvalue is below another
    return jnp.where(jnp.any(true > 2 * allowed), 1, error)


def at_kink(problem: Problem, point: Point, origin: Array, n: int) -> Array:
    """Whether the Lagrangian bends in the first n variables in proportion to a short step."""
    x, multipliers = point.x, join(list(point.multipliers))
    reach = jnp.abs(x[:n]) + jnp.abs(x - origin)[:n]
    reach = positive_or(reach, positive_or(jnp.max(reach), 1))
    step = jnp.pad(problem.eps**0.4 * reach * irregular(n, x.dtype), (0, x.size - n))
    lengths = jnp.array([0, 1, -1, _FAR, -_FAR], x.dtype)
    values = jax.vmap(lambda t: join(list(problem.values(x + t * step))))(lengths)
    terms = multipliers[None] * jax.vmap(unpadded)(values, values)
    changes = terms[1:] - terms[:1]
    near, far = jnp.sum(changes[:2]), jnp.sum(changes[2:])
    noise = _SLIGHT * jnp.sum(jnp.abs(changes[:2]))
    noise += ROUNDINGS**2 * problem.eps * jnp.sum(jnp.abs(terms[0]))
    return near > jnp.maximum(jnp.abs(far) / _FAR**1.5, noise)
