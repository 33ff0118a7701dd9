"""The polytope."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.layout import Layout
from jaxminimax._base.numerics import positive_or, ratio
from jaxminimax._base.pytree import pytree
from jaxminimax._linalg.active_set import Ascent, ascend
from jaxminimax._rows.rows import affine
from jaxminimax._sets.base import WHOLE_SPACE, Description, Region, Set, all_finite, fault_of
from jaxminimax._sets.linear import read_rows, unit_rows

_STRIDE_GROWTH = 100.0
_STRIDES = 8  # with that growth, they span the 16 digits of float64
_CANCELLED = 32  # a sum within this many roundings of its terms counts as zero


@dataclasses.dataclass(frozen=True)
class Polyhedron(Region):
    matrix: Array
    offset: Array
    projects_directly = False
    has_support = True

    def project(self, x: Array) -> Array:
        return _project(*self.halfspaces(), x)[0]

    def enter(self, x: Array) -> tuple[Array, Array]:
        point, empty = _project(*self.halfspaces(), x)
        return jnp.where(empty > 0, x, point), fault_of(True, empty > 0)

    def halfspaces(self) -> tuple[Array, Array]:
        return unit_rows(self.matrix, self.offset)

    def describe(self) -> Description:
        return Description(ineq=affine(self.matrix, -self.offset))

    def support(self, direction: Array, x: Array) -> Array:
        matrix, offset = self.halfspaces()
        return _support(*jax.lax.stop_gradient((matrix, offset - matrix @ x, direction)))

    def fault(self) -> Array:
        finite = all_finite(self.matrix) & ~jnp.any(jnp.isnan(self.offset))
        return fault_of(finite, jnp.any(self.offset == -jnp.inf))


@jax.jit
def _nearest(matrix: Array, offset: Array, x: Array) -> tuple[Ascent, Array]:
    """The projection on unit rows, as the `shift`, and whether the polytope is empty."""
    found = ascend(matrix, matrix, -offset, jnp.zeros_like(offset), x, summed=0)
    # Rows that conflict by rounding alone, as two sides of an equality may, are not a proof.
    rough = jnp.finfo(x.dtype).eps ** 0.75
    terms = jnp.abs(offset) + jnp.linalg.norm(found.shift) + rough * jnp.linalg.norm(x)
    violated = jnp.any(matrix @ found.shift - offset > rough * terms)
    cancelled = rough**0.5 * jnp.sum(found.weights) > jnp.linalg.norm(found.shift - x)
    return found, violated & (found.unbounded | cancelled)


@jax.custom_jvp
def _project(matrix: Array, offset: Array, x: Array) -> tuple[Array, Array]:
    """The projection, and 1 if the polytope is empty or else 0."""
    found, empty = _nearest(matrix, offset, x)
    return found.shift, empty.astype(x.dtype)


@_project.defjvp
def _project_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    found, _ = _nearest(*jax.lax.stop_gradient(primals))

    def onto_face(matrix: Array, offset: Array, x: Array) -> Array:
        rows = jnp.where(found.occupied[:, None], matrix[found.support], 0)
        excess = rows @ x - jnp.where(found.occupied, offset[found.support], 0)
        return x - _least_change(rows, excess)

    point, empty = _project(*primals)
    return (point, empty), (jax.jvp(onto_face, primals, tangents)[1], jnp.zeros_like(empty))


def _least_change(rows: Array, excess: Array) -> Array:
    """The shortest d with rows @ d = excess, by modified Gram-Schmidt. It skips dependent rows.

    Under `vmap`, two of LAPACK's factorisations can wait for each other's threads for ever.
    """
    dependent = float(jnp.finfo(rows.dtype).eps) ** 1.5

    def eliminate(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        rows, excess, change = carry
        square = rows[k] @ rows[k]
        pivot = ratio(rows[k], jnp.where(square > dependent, square, 0))
        shares = rows @ pivot
        rows = rows - shares[:, None] * rows[k][None]
        return (rows, excess - shares * excess[k], change + excess[k] * pivot), None

    start: tuple[Array, ...] = rows, excess, jnp.zeros_like(rows[0])
    return jax.lax.scan(eliminate, start, jnp.arange(len(rows)))[0][2]


@jax.jit
def _support(matrix: Array, slack: Array, direction: Array) -> Array:
    """A bound on direction . y over matrix @ y <= slack, from multipliers that prove it.

    The proximal point method projects y + stride * direction until y stays put, which on a
    linear program takes finitely many steps. The multipliers then add up to the direction.
    """
    eps, size = jnp.finfo(slack.dtype).eps, jnp.linalg.norm(direction)
    unit = ratio(direction, size)
    finite_slack = jnp.where(slack < jnp.inf, slack, 0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        y, multipliers, stride, _, count = state
        start = y + stride * (unit - multipliers @ matrix)
        found = ascend(matrix, stride * matrix, -slack, multipliers, start, summed=0)
        miss = jnp.linalg.norm(unit - found.weights @ matrix)
        proved = miss <= _CANCELLED * eps * jnp.sum(found.weights)
        return found.shift, found.weights, stride * _STRIDE_GROWTH, proved, count + 1

    stride = _STRIDE_GROWTH * positive_or(jnp.max(jnp.abs(finite_slack)), 1)
    start: tuple[Array, ...] = (0 * unit, jnp.zeros_like(slack), stride, size == 0, jnp.int32(0))
    y, multipliers, _, proved, _ = jax.lax.while_loop(
        lambda state: ~state[3] & (state[4] < _STRIDES), step, start
    )
    rounding = _CANCELLED * eps * jnp.sum(multipliers) * jnp.linalg.norm(y)
    return jnp.where(proved, size * (multipliers @ finite_slack + rounding), jnp.inf)


@pytree
class Polytope(Set):
    """A x <= b, for flattened x. It need not be bounded, and entries of b may be infinite."""

    A: Any
    b: Any

    def _region(self, layout: Layout) -> Region:
        matrix, offset = read_rows(self, layout)
        return Polyhedron(matrix, offset) if offset.size else WHOLE_SPACE
