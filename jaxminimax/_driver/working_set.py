"""Solve a problem with many components by an exchange on the few that matter.

A review evaluates all the rows. It keeps those that bind, and adds the largest of each block of the
rest: that needs no sort, and on a grid it finds every peak of the error at once.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._backend.selection import highest
from jaxminimax._base.numerics import greatest
from jaxminimax._base.status import Cause
from jaxminimax._driver.exchange import Limits, Renewal, Review, exchange
from jaxminimax._driver.solver import Solver, Task
from jaxminimax._model.outcome import Outcome
from jaxminimax._model.problem import Problem, unpadded
from jaxminimax._rows.rows import Rows, affine

_WORTHWHILE = 6  # times the working set's size; below that one solve of all rows is faster
_ROUNDS = 16
_ROUND_STEPS = 50


def _half(problem: Problem) -> int:
    """How many rows are kept, and how many are added. At most n + 1 need to bind."""
    return 2 * (problem.n + 1) + 10


def suits(problem: Problem) -> bool:
    rows = problem.components
    separable = rows.take is not None or rows.degree <= 1
    return separable and rows.size >= _WORTHWHILE * 2 * _half(problem)


class _Pool(NamedTuple):
    """The components, of which a round holds some by their indices."""

    problem: Problem
    jacobian: Array | None  # of affine rows that cannot be taken apart
    warm_weights: Array | None
    sampled: bool = False

    def review(self, held: Array, found: Outcome, cautious: Array, thorough: Array) -> Review:
        half, point = _half(self.problem), found.point
        values = self.problem.components(point.x)
        value, inside = greatest(values), values[held]

        def surviving() -> tuple[Array, Array]:
            order = highest(inside, half, first=point.weights > 0)
            return held[order], point.weights[order]

        def renew() -> Renewal:
            kept, weights = jax.lax.cond(
                found.cause == Cause.RUNNING, lambda: self._first(values), surviving
            )
            index = jnp.concatenate([kept, _block_maxima(values.at[kept].set(-jnp.inf), half)])
            return Renewal(
                index,
                point._replace(weights=jnp.pad(weights, (0, half))),
                lambda x: dataclasses.replace(self.problem, components=self._rows(index, x)),
            )

        gap, zero = jnp.sum(point.weights * unpadded(inside, value - inside)), jnp.zeros_like(value)
        return Review(value, gap, zero, zero, zero, found.scale, renew)

    def _first(self, values: Array) -> tuple[Array, Array]:
        """The rows that count as kept before the first round, and their weights."""
        half, weights = _half(self.problem), self.warm_weights
        # The highest affine rows may all be alike, and a few of those leave the value unbounded.
        even = jnp.asarray(np.linspace(0, values.size - 1, half).astype(np.int32))
        curved = self.problem.components.degree > 1
        if weights is None:
            return highest(values, half) if curved else even, jnp.zeros(half, values.dtype)
        kept = highest(values, half, first=weights > 0)
        kept = jnp.where(curved | jnp.any(weights > 0), kept, even)
        return kept, weights[kept]

    def _rows(self, index: Array, x: Array) -> Rows:
        rows = self.problem.components
        if self.jacobian is not None:
            return affine(self.jacobian[index], rows(x)[index], x)
        assert rows.take is not None
        return rows.take(index)


def run_on_working_set(solver: Solver, task: Task, fault: Array) -> Outcome:
    problem, half = task.problem, _half(task.problem)
    rows, x0 = problem.components, problem.domain.project(task.x0)
    start = problem.point_at(x0) if task.warm is None else task.warm._replace(x=x0)
    jacobian = rows.linearize(x0)[1] if rows.take is None else None
    index, outcome = exchange(
        solver,
        task,
        _Pool(problem, jacobian, None if task.warm is None else task.warm.weights),
        (jnp.zeros(2 * half, jnp.int32), start._replace(weights=jnp.zeros(2 * half, x0.dtype))),
        Limits(_ROUNDS, _ROUND_STEPS, task.tol),
        fault,
    )
    point = outcome.point
    weights = jnp.zeros(rows.size, x0.dtype).at[index].add(point.weights)
    return outcome._replace(point=point._replace(weights=weights))


def _block_maxima(values: Array, blocks: int) -> Array:
    """The index of the largest value in each of `blocks` runs of nearly equal length."""
    width = -(-values.size // blocks)
    padded = jnp.pad(values, (0, blocks * width - values.size), constant_values=-jnp.inf)
    offsets = jnp.argmax(padded.reshape(blocks, width), axis=1).astype(jnp.int32)
    return jnp.minimum(jnp.arange(blocks, dtype=jnp.int32) * width + offsets, values.size - 1)
