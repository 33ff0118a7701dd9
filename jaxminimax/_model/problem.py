"""The flat problem that solvers see, and a primal-dual point of it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._base.layout import join
from jaxminimax._model.matrices import MatrixRows
from jaxminimax._rows.rows import Rows
from jaxminimax._sets.base import Region

_COSTLY = 20  # the data's size over the matrices' from which derivatives are worth reusing
_DISPATCH = 2000  # entries whose arithmetic costs as much as dispatching a step


class Point(NamedTuple):
    """A point with its multipliers. At a solution, J'w + G'y + H'z + normal = 0."""

    x: Array
    weights: Array
    ineq_multipliers: Array
    eq_multipliers: Array
    normal: Array

    @property
    def multipliers(self) -> tuple[Array, Array, Array]:
        """In the order of `Problem.functions`."""
        return self.weights, self.ineq_multipliers, self.eq_multipliers


class Extra(NamedTuple):
    """A run of variables that stand for kinks.

    Attributes:
        variables: their places in x.
        norm: whether each is the length u > 0 of a norm's vector r = u w.
        matrices: the matrix inequalities that they come with.
        dual: whether they are instead the variables of an adversary's dual.
    """

    variables: range
    norm: bool
    matrices: tuple[MatrixRows, ...] = ()
    dual: bool = False


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise max(components(x)) over x in domain, with ineq(x) <= 0 and eq(x) == 0.

    A component or an inequality equal to -inf is padding: its multiplier must be zero, and its
    row of the Jacobian may hold anything. `extras` describes the variables that stand for kinks.
    """

    components: Rows
    ineq: Rows
    eq: Rows
    domain: Region
    n: int
    dtype: np.dtype
    extras: tuple[Extra, ...] = ()

    @property
    def functions(self) -> tuple[Rows, Rows, Rows]:
        return self.components, self.ineq, self.eq

    @property
    def own_count(self) -> int:
        """The number of the user's own variables, which come first."""
        return self.extras[0].variables.start if self.extras else self.n

    @property
    def matrices(self) -> list[MatrixRows]:
        return [rows for extra in self.extras for rows in extra.matrices]

    @property
    def scalar_count(self) -> int:
        """The number of rows of `ineq` that belong to no matrix."""
        return self.ineq.size - sum(rows.stop - rows.start for rows in self.matrices)

    def scalar_rows(self, rows: Array) -> Array:
        """Those rows of an array over `ineq`."""
        if not self.matrices:
            return rows
        ends = [0, *(end for block in self.matrices for end in (block.start, block.stop)), None]
        return join([rows[start:stop] for start, stop in zip(ends[::2], ends[1::2], strict=True)])

    @property
    def constrained(self) -> bool:
        """Whether there are functional constraints."""
        return self.ineq.size + self.eq.size > 0

    @property
    def linear(self) -> bool:
        """Whether every function is known to be affine."""
        return all(rows.degree <= 1 for rows in self.functions)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def costly(self, degree: int) -> bool:
        """Whether passes over the data of functions of at least this degree dominate a step."""
        bulk = sum(rows.bulk for rows in self.functions if rows.degree >= degree)
        entries = self.n * (self.n + sum(rows.size for rows in self.functions))
        return bulk > _COSTLY * max(entries, _DISPATCH)

    def values(self, x: Array) -> tuple[Array, Array, Array]:
        return self.components(x), self.ineq(x), self.eq(x)

    def lagrangian_gradient(self, x: Array, multipliers: tuple[Array, Array, Array]) -> Array:
        return jax.vjp(self.values, x)[1](multipliers)[0]

    def lagrangian_hessian(self, x: Array, multipliers: tuple[Array, Array, Array]) -> Array:
        pairs = zip(self.functions, multipliers, strict=True)
        terms = [rows.hessian(x, weights) for rows, weights in pairs if rows.degree > 1]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros((self.n, self.n), self.dtype)

    def hoisted(self, x: Array) -> "Problem":
        """The same problem, with constant Jacobians computed once."""
        components, ineq, eq = (rows.hoisted(x) for rows in self.functions)
        return dataclasses.replace(self, components=components, ineq=ineq, eq=eq)

    def twice_differentiable(self) -> bool:
        """Whether JAX can form the Hessians, which it cannot through a callback, for example."""
        return not any(rows.opaque for rows in self.functions)

    def point_at(self, x: Array) -> Point:
        """`x` with all multipliers zero."""
        sizes = [rows.size for rows in self.functions] + [self.n]
        return Point(x, *(jnp.zeros(size, self.dtype) for size in sizes))


def unpadded(values: Array, array: Array) -> Array:
    """`array` with zeros in the rows where `values` is padding."""
    padding = values == -jnp.inf
    return jnp.where(padding.reshape(padding.shape + (1,) * (array.ndim - 1)), 0, array)
