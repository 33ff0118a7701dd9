"""The polytope."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxminimax._layout import Layout
from jaxminimax._pytree import pytree
from jaxminimax._rows import affine
from jaxminimax._sets.base import Description, Region, Set, all_finite, fault_of
from jaxminimax._sets.linear import read_rows


@dataclasses.dataclass(frozen=True)
class Polyhedron(Region):
    matrix: Array
    offset: Array
    projects_directly = False

    def describe(self) -> Description:
        return Description(ineq=affine(self.matrix, -self.offset))

    def fault(self) -> Array:
        finite = all_finite(self.matrix) & ~jnp.any(jnp.isnan(self.offset))
        return fault_of(finite, jnp.any(self.offset == -jnp.inf))


@pytree
class Polytope(Set):
    """A x <= b, for flattened x. It need not be bounded, and entries of b may be infinite."""

    A: Any
    b: Any

    def _region(self, layout: Layout) -> Region:
        matrix, offset = read_rows(self, layout)
        return Polyhedron(matrix, offset) if offset.size else Region()
