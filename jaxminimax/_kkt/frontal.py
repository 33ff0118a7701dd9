"""The sparse Newton matrix H + C' diag(stiffness) C + J' diag(weights) J, and its factorisation.

Whatever would fill it is kept apart, as further unknowns that are eliminated last: the level t of
the rows f - t, which stands for the centring of C; the force of each long row; and each hub, with
the force of its definition.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxminimax._base.layout import join
from jaxminimax._base.numerics import ROUNDINGS, positive_or
from jaxminimax._kkt.system import System
from jaxminimax._linalg.sparse.choice import Factorisations
from jaxminimax._linalg.sparse.matrix import (
    Sparse,
    add_at,
    as_index,
    entries,
    long_rows,
    ones_at,
    take,
)
from jaxminimax._linalg.sparse.plan import Plan
from jaxminimax._sparsity.derivatives import Sparsity
from jaxminimax._sparsity.hubs import SparsePlusLowRank, sparse_part


class Arrangement:
    """Where each entry of the derivatives goes. The unknowns are x, s, t and the two forces.

    A single component has no level and no row.
    """

    def __init__(self, sparsity: Sparsity) -> None:
        self.sparsity, hubs = sparsity, sparsity.hubs
        patterns = [colouring.pattern.matrix for colouring in sparsity.jacobians]
        m, width = patterns[0].shape
        self.n, self.levelled = width - hubs, m > 1
        stacked = sparse.vstack(patterns[0 if self.levelled else 1 :], format="csr")
        row, column = entries(stacked)
        if self.levelled:
            row, column = np.append(row, np.arange(m)), np.append(column, np.full(m, width))
        self.unknowns, count = width + self.levelled, stacked.shape[0]
        long = np.ones(count, bool)
        long[: count - hubs] = long_rows(ones_at(row, column, (count, width + 1))[: count - hubs])
        self.size = self.unknowns + int(long.sum())

        by_row = np.lexsort((column, row))
        short, apart = by_row[~long[row[by_row]]], by_row[long[row[by_row]]]
        self.owners, self.short, self.apart = as_index(row), short, as_index(apart)
        forces = self.unknowns + np.cumsum(long)[row[apart]] - 1
        self.forces, self.columns = as_index(forces), as_index(column[apart])
        nodes, (down, across) = np.arange(self.size), entries(sparsity.hessian.pattern.matrix)
        pairs = (
            np.concatenate([nodes, down, forces, column[apart]]),
            np.concatenate([nodes, across, column[apart], forces]),
        )
        last, links = nodes[self.n : self.unknowns], self.size - hubs
        tail = [(nodes[self.unknowns : links], -1), (nodes[:0] if hubs else last, 1)]
        tail += [(nodes[links:], -1), (last, 1)] if hubs else []
        rows = ones_at(row[short], column[short], (count, self.size))
        self.plan = Plan(self.size, rows[np.diff(rows.indptr) > 0], pairs, tail)

    @functools.cached_property
    def factorisations(self) -> Factorisations:
        return Factorisations(self.plan, self.short, self.owners.size)


@dataclasses.dataclass
class Frontal(System):
    """Its vectors hold x alone. The weights are those of f, g and h."""

    arrangement: Arrangement
    hessian: Sparse | SparsePlusLowRank
    jacobians: Sequence[Sparse | SparsePlusLowRank]
    weights: Sequence[Array]

    def __post_init__(self) -> None:
        layout, stiffness = self.arrangement, self.weights[0]
        self.method = layout.factorisations.best()
        skipped, hubs = int(not layout.levelled), layout.sparsity.hubs
        parts = [sparse_part(jacobian).values for jacobian in self.jacobians[skipped:]]
        roots = [jnp.sqrt(weights) for weights in self.weights[skipped:]]
        self.diagonal = [jnp.zeros(hubs, stiffness.dtype)]
        if isinstance(self.hessian, SparsePlusLowRank):
            parts.append(self.hessian.links.values)
            roots.append(jnp.ones(hubs, stiffness.dtype))
        if layout.levelled:
            parts.append(jnp.full_like(stiffness, -1))
            rounding = ROUNDINGS * jnp.finfo(stiffness.dtype).eps * jnp.sum(stiffness)
            self.diagonal.append(positive_or(rounding, 1)[None])
        self.diagonal.append(jnp.full(layout.size - layout.unknowns - hubs, -1, stiffness.dtype))
        self.diagonal.append(self.diagonal[0])
        self.entries = join(parts)
        if self.entries.size:
            self.entries *= take(join(roots), layout.owners)
        self.apart = take(self.entries, layout.apart) if layout.apart.size else self.entries[:0]

    def factor(self, shift: Array) -> Any:
        apart = self.apart
        others = join([shift, *self.diagonal, sparse_part(self.hessian).values, apart, apart])
        return self.method.factor(self.entries, others)

    def inertia(self, factor: Any) -> Array:
        return self.method.succeeded(factor)

    def solve(self, factor: Any, right: Array) -> Array:
        full = jnp.pad(right, (0, self.arrangement.size - right.size))
        return self.method.solve(factor, full)[: right.size]


class Refined(Frontal):
    """Frontal, with a second solve for what the first leaves in the long rows.

    Where only those rows hold some direction, the matrix without them is singular to the precision,
    and their elimination cancels. One refinement repairs that (Govaerts and Pryce, 1990).
    """

    def factor(self, shift: Array) -> Any:
        return super().factor(shift), self.apart

    def inertia(self, factor: Any) -> Array:
        return super().inertia(factor[0])

    def solve(self, factor: Any, right: Array) -> Array:
        layout, (found, apart) = self.arrangement, factor
        full, nodes = jnp.pad(right, (0, layout.size - right.size)), np.arange(layout.size)
        soft = (nodes >= layout.unknowns) & (nodes < layout.size - layout.sparsity.hubs)

        def again(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z = last[0] + self.method.solve(found, last[1])
            miss = add_at(jnp.where(soft, z, 0), layout.forces, -apart * take(z, layout.columns))
            return z, miss, last[2] + 1

        def inexact(last: tuple[Array, Array, Array]) -> Array:
            z, miss, passes = last
            visible = miss @ miss > jnp.finfo(z.dtype).eps * jnp.abs(full @ z)
            return (passes == 0) | ((passes == 1) & visible)

        return jax.lax.while_loop(inexact, again, (0 * full, full, jnp.int32(0)))[0][: right.size]
