"""The optimality conditions, linearised at a solution, and preconditioners for them.

The domain enters as x = project(x + stride * normal). With P that projection's Jacobian,
Q = I - P, and Q z the change in the normal, the unknowns (dx, v, z) satisfy

    H dx + A' v +            Q z = right-hand side,
    A dx                         = right-hand side,
    Q dx        - stride * P Q z = right-hand side,

where H is the Lagrangian's Hessian and A holds the gradients of the active rows. The component
with the largest weight is the reference: the other components enter A as differences from it,
which removes the level and the condition that the weights sum to 1.

The domain is kept as rows, because P H P would spread one stiff variable over all the others.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.compiling import traced_once
from jaxminimax._base.layout import join, split
from jaxminimax._base.numerics import ROUNDINGS, irregular, positive_or, ratio
from jaxminimax._derivatives.refinement import Map
from jaxminimax._kkt.form import DenseForm, Form, Linearization, Matrix
from jaxminimax._linalg import dense
from jaxminimax._model.problem import Point, Problem

_PROBES = 4
_SHIFT_GROWTH = 10.0


def norms(problem: Problem) -> list[tuple[slice, slice]]:
    """The variables for the length, and for the direction, of each array of norms."""
    places = [slice(extra.variables.start, extra.variables.stop) for extra in problem.extras]
    return [(places[i], places[i + 1]) for i, extra in enumerate(problem.extras) if extra.norm]


class Saddle:
    """The matrix above, for the face that the normal of `point` exposes.

    Args:
        active: the rows of the components, `ineq` and `eq` that bind.
        push: dx -> the products of H and of the Jacobian of all rows with it.
        pull: the product with that Jacobian's transpose.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        active: Array,
        stride: Array,
        push: Callable[[Array], tuple[Array, Array]],
        pull: Map,
    ) -> None:
        self.stride, self.push, self.pull = stride, push, pull
        n, index = problem.n, jnp.arange(active.size)
        self.blocks = [n, active.size, 0 if problem.domain.whole else n]
        # The masks are numbers, because a product compiles faster than a selection.
        masks = index < point.weights.size, index == point.weights.argmax(), active
        self.is_weight, self.reference, active = (mask.astype(problem.dtype) for mask in masks)
        self.active = active - active * self.reference
        self.relative = self.active * self.is_weight
        self.face, self.project = jax.linearize(
            lambda shift: problem.domain.face(point.x, stride * point.normal, shift), 0 * point.x
        )
        self.moving = jnp.ones_like(point.x)
        free = self.project(self.moving)
        if problem.domain.boxed:
            self.project = lambda z: free * z
        # At the apex of a norm, the variables of its direction have no effect. They stay put.
        for u, w in norms(problem):
            away = jnp.repeat(free[u], (w.stop - w.start) // (u.stop - u.start))
            self.moving = self.moving.at[w].set(away)

    def reduce(self, rows: Array) -> Array:
        """The active rows, with the reference taken from the components."""
        return self.active * rows - self.relative * (self.reference @ rows)

    def expand(self, v: Array) -> Array:
        """The transpose of `reduce`: the change in all multipliers."""
        return self.active * v - self.reference * (self.relative @ v)

    def across(self, z: Array) -> Array:
        """Q z."""
        return z - self.project(z) if self.blocks[2] else z[:0]

    def force(self, v: Array, z: Array) -> Array:
        """A' v + Q z."""
        return self.pull(self.expand(v)) + (self.across(z) if z.size else 0)

    def __call__(self, unknowns: Array) -> Array:
        dx, v, z = split(unknowns, self.blocks)
        gradient, rows = self.push(dx := self.moving * dx)
        off_face = dx - self.project(dx + self.stride * self.across(z)) if z.size else z
        return join([self.moving * (gradient + self.force(v, z)), self.reduce(rows), off_face])

    def probed_units(self, lengths: Array) -> Array:
        """A scaling from a few products, in which `lengths` are shortened where H is stiffer."""
        n, count = lengths.size, sum(self.blocks[1:])
        probes = jnp.stack([irregular(n, lengths.dtype, seed) for seed in range(_PROBES)])

        def sizes(lengths: Array) -> Array:
            images = jax.lax.map(lambda probe: self(jnp.pad(lengths * probe, (0, count))), probes)
            return jnp.max(jnp.abs(images), axis=0)

        short = lengths / jnp.sqrt(jnp.maximum(lengths * sizes(lengths)[:n], 1))
        least = jnp.pad(lengths[: self.blocks[2]], (self.blocks[1], 0))  # Q may hold mere rounding
        return join([short, ratio(1, jnp.maximum(sizes(short)[n:], least))])


@dataclasses.dataclass
class Matrices:
    """The derivatives in the solver's own storage, and the variables' units."""

    form: Form
    lengths: Array
    local: Linearization
    hessian: Matrix

    def push(self, dx: Array) -> tuple[Array, Array]:
        return self.hessian @ dx, join([jacobian @ dx for jacobian in self.local.jacobians])

    def pull(self, v: Array) -> Array:
        pairs = zip(self.by_function(v), self.local.jacobians, strict=True)
        first, *others = (part @ jacobian for part, jacobian in pairs if part.size)
        return sum(others, first)

    def by_function(self, rows: Array) -> list[Array]:
        return split(rows, [values.size for values in self.local.values])


class Penalised:
    """The saddle with penalties in place of its rows, which leaves the solver's Newton matrix.

    `limit` caps the stiffness of each row, and of each bound of a box.
    """

    def __init__(self, saddle: Saddle, matrices: Matrices, limit: Array | float = jnp.inf) -> None:
        self.saddle, self.matrices, lengths = saddle, matrices, matrices.lengths
        form, local, rows = matrices.form, matrices.local, saddle.active + saddle.reference
        squares = join([jacobian**2 @ lengths**2 for jacobian in local.jacobians])
        # Components share their units, and the level ties one with no gradient to the others.
        level = (rows * saddle.is_weight) @ squares / (jnp.sum(saddle.relative) + 1)
        squares = rows * (squares + saddle.is_weight * positive_or(level, 1))
        squares = join([squares, lengths[: saddle.blocks[2]] ** 2])
        self.curved = not (form.problem.domain.whole or form.problem.domain.boxed)
        if self.curved:
            across = jax.vmap(saddle.across)(jnp.eye(lengths.size, dtype=lengths.dtype))
            corner = saddle.stride * (across - across @ across)
            sizes = across**2 @ lengths**2 + jnp.abs(dense.diagonal(corner))
            squares += jnp.pad(sizes, (rows.size, 0))
        inverses, eps, count = ratio(1, squares), form.problem.eps, rows.size

        def factor(attempt: Array) -> tuple[Any, ...]:
            stiffness = inverses * jnp.where(attempt > 0, eps**-0.25, eps**-0.5).astype(rows.dtype)
            stiffness, hessian, inner = jnp.minimum(stiffness, limit), matrices.hessian, None
            weights, held = matrices.by_function(stiffness[:count]), 0 * lengths
            if self.curved:
                inner = dense.factorize(dense.add_diagonal(corner, 1 / stiffness[count:]))[0]
                hessian += dense.gram(dense.half_solve(inner, across))
            elif saddle.blocks[2]:
                held = saddle.across(stiffness[count:])
            centred = form.centred(local.jacobians[0], weights[0])
            self.system = form.system(hessian, centred, local, (weights[1], weights[2]))
            pairs = zip(weights[1:], local.jacobians[1:], strict=True)
            diagonal = jnp.abs(form.diagonal(hessian)) + centred.diagonal() + held
            diagonal += sum(w @ jacobian**2 for w, jacobian in pairs if w.size)
            # A dense matrix that is singular fails the first attempt. The others are regularised
            # so far above rounding that null vectors stay out of the solution.
            first = eps * ROUNDINGS * (-2 * diagonal if isinstance(form, DenseForm) else diagonal)
            growth = eps**0.45 * _SHIFT_GROWTH ** (attempt - 1).astype(lengths.dtype)
            shift = jnp.where(attempt > 0, growth * (diagonal + lengths**-2), first) + held
            used, stiff = saddle.moving * diagonal > 0, float(jnp.finfo(shift.dtype).max) ** 0.9
            found = self.system.factor(jnp.where(used, shift, stiff))
            return self.system.inertia(found), found, inner, stiffness, used

        attempt, like = traced_once(factor, jnp.int32(0))
        found, number = dense.least_shifted(attempt, lambda last: last[0], like)
        self.shifted = number > 0 if isinstance(form, DenseForm) else True
        _, self.factor, self.inner, stiffness, used = found
        self.used = used.astype(rows.dtype)
        self.units = join([self.used * lengths, jnp.sqrt(inverses)])
        self.weights, self.held = split(stiffness, saddle.blocks[1:])
        self.shares = saddle.is_weight * self.weights / (saddle.is_weight @ self.weights)

    def _forces(self, rows: Array, off_face: Array) -> tuple[Array, Array]:
        """The multipliers that the penalties set against these misses."""
        v = self.weights * (self.saddle.active * rows - self.saddle.relative * (self.shares @ rows))
        return v, dense.solve(self.inner, off_face) if self.curved else self.held * off_face

    def _step(self, force: Array) -> Array:
        return self.used * self.system.solve(self.factor, force)

    def definite(self, right: Array) -> Array:
        """The block-diagonal preconditioner of Golub and Greif (2003)."""
        force, *misses = split(right, self.saddle.blocks)
        return join([self._step(force), *self._forces(*misses)])

    def solve(self, right: Array) -> Array:
        saddle = self.saddle
        force, rows, off_face = split(right, saddle.blocks)
        dx = self._step(force + saddle.force(*self._forces(rows, off_face)))
        misses = saddle.reduce(saddle.push(dx)[1]) - rows, saddle.across(dx) - off_face
        return join([dx, *self._forces(*misses)])
