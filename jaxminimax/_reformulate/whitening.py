"""Orthogonalise the Jacobian of a problem's affine part, as for a fit in raw powers or units.

A Newton matrix squares the Jacobian's condition number. In the variables y of x = T y
there is nothing left to square. A variable with a bound keeps its own coordinate, so the domain
stays as it is.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._base.compiling import traced_once
from jaxminimax._base.layout import join, split
from jaxminimax._base.numerics import ROUNDINGS, greatest, lost_to_cancellation, positive_or, ratio
from jaxminimax._base.pytree import pytree, select, static
from jaxminimax._base.status import Cause
from jaxminimax._jaxpr.degree import NONLINEAR
from jaxminimax._linalg import dense
from jaxminimax._model.outcome import Outcome
from jaxminimax._model.problem import Point, Problem, unpadded
from jaxminimax._reformulate.chain import Reformulation
from jaxminimax._rows.composition import AffineComposition, as_composition
from jaxminimax._rows.quadratic import RowsPlusQuadratic, plus_quadratic
from jaxminimax._rows.rows import Rows, either, from_function

_VARIABLES = 500  # beyond this, n passes over the Jacobian cost more than the solve
_TOLERABLE = 0.2  # the power of the precision down to which a pivot needs no orthogonalising
_GAP = 20  # from a dropped pivot to the square of the least one kept, where the rank is clear
_DEVIATIONS = 16  # of a sum of roundings, which bound it
_SAMPLE = 8  # rows for each variable


class _Columns(NamedTuple):
    """The columns of [Jacobian; T] as rows, and which are still to be orthogonalised."""

    rows: Array
    open: Array
    least: Array  # the smallest pivot that was kept


@pytree
class Whitening(Reformulation):
    """For a lifted problem. It changes nothing if the Jacobian is well conditioned.

    The components may also share one quadratic term.

    Attributes:
        compositions: those of the three functions.
        values: all their inputs at zero.
        after: their Jacobian in y.
        transform: T.
        inverse: its inverse, but for the directions that nothing depends on.
        changed: whether T differs from the identity.
        truncated: whether directions were left out that may matter, as no gap marks the rank.
    """

    compositions: tuple[AffineComposition, ...] = static()
    values: Array
    after: Array
    transform: Array
    inverse: Array
    changed: Array
    truncated: Array

    @classmethod
    def of(cls, problem: Problem, x0: Array, count: int | None = None) -> "Whitening | None":
        """With a `count`, only so many variables are mixed. The others stay as they are."""
        if (compositions := compositions_of(problem)) is None:
            return None
        if isinstance(problem.components, RowsPlusQuadratic):
            problem = dataclasses.replace(problem, components=problem.components.base)

        def examined() -> tuple[Array, ...]:
            return _examined(problem, compositions, x0, np.arange(problem.n) < (count or problem.n))

        if not problem.costly(NONLINEAR):
            return cls(compositions, *examined())
        # Passes over all the data wait until a sample of the rows has proved ill-conditioned.
        examined, (*zeros, _, _, no, _) = traced_once(examined)
        size, identity = compositions[0].inputs.size, jnp.eye(problem.n, dtype=problem.dtype)
        stride = max(size // (_SAMPLE * problem.n), 1)
        _, sample = from_function(lambda x: compositions[0].sample(x, stride), size, 1).linearize(
            x0
        )
        benign = _is_benign(dense.gram(_balanced(sample, jnp.ones_like(sample[:, 0]))[0]))
        return cls(
            compositions,
            *jax.lax.cond(benign, lambda: (*zeros, identity, identity, no, no), examined),
        )

    def apply(self, problem: Problem) -> Problem:
        def rows(k: int) -> Rows:
            return either(self.changed, lambda: self._functions(problem)[k], problem.functions[k])

        # The new functions copy the data, so much of it waits until they are known to differ.
        f, g, h = map(rows, range(3)) if problem.costly(NONLINEAR) else self._functions(problem)
        return dataclasses.replace(problem, components=f, ineq=g, eq=h)

    def _functions(self, problem: Problem) -> tuple[Rows, Rows, Rows]:
        parts = (
            self.compositions,
            problem.functions,
            self._split(self.after),
            self._split(self.values),
        )
        components, ineq, eq = map(AffineComposition.behind, *parts)
        if isinstance(given := problem.components, RowsPlusQuadratic):
            curvature = self.transform.T @ given.curvature @ self.transform
            components = plus_quadratic(components, curvature, self.inverse @ given.centre)
        return components, ineq, eq

    def outcome(
        self, problem: Problem, found: Outcome, x0: Array, origin: Array, tol: Array
    ) -> Outcome:
        """The outcome in x, where the user's own function rounds as those variables make it."""

        def in_x() -> Outcome:
            point, rounding = self.back(problem, found.point), ROUNDINGS * problem.eps
            rows, travel, value = self.after @ self.inverse, point.x - origin, found.value
            inputs = self._split(self.after @ found.point.x + self.values)
            forces = map(
                AffineComposition.forces, self.compositions, inputs, found.point.multipliers
            )
            weights = jnp.abs(join(list(forces)))
            slope = weights @ jnp.abs(rows)
            noise = rounding * (slope @ jnp.abs(point.x))
            own = greatest(problem.components(point.x))  # a row of little weight may round far more
            square = (weights @ jnp.abs(rows @ travel)) ** 2
            # Many terms round independently, and add as squares.
            spread = jnp.linalg.norm(weights[:, None] * rows * point.x[None])
            likely = jnp.maximum(jnp.minimum(noise, _DEVIATIONS * rounding * spread), own - value)
            likely = jnp.where(jnp.abs(value) > noise, likely, jnp.maximum(likely, noise))
            lost = lost_to_cancellation(likely, value, slope * travel, square)
            lost |= self.truncated & (jnp.abs(value) > noise + rounding * (slope @ jnp.abs(travel)))
            stalled = (found.cause == Cause.STALLED) & (found.residual <= jnp.sqrt(tol))
            lost &= (found.cause == Cause.CONVERGED) | stalled
            record = found.history
            if record is not None and "x" in record:
                record = record | {"x": record["x"] @ self.transform.T}
            return found._replace(
                point=select(jnp.all(jnp.isfinite(point.x)), point, point._replace(x=x0)),
                value=own,
                scale=found.scale + noise / jnp.maximum(tol, problem.eps),
                residual=jnp.where(lost, 1, found.residual),
                cause=jnp.where(lost, int(Cause.ILL_CONDITIONED), found.cause),
                history=record,
            )

        return jax.lax.cond(self.changed, in_x, lambda: found)

    def _split(self, rows: Array) -> list[Array]:
        return split(rows, [part.inputs.size for part in self.compositions])

    def variables(self, problem: Problem, x: Array) -> Array:
        return self.inverse @ x

    def forward(self, problem: Problem, point: Point) -> Point:
        return point._replace(x=self.inverse @ point.x)

    def back(self, problem: Problem, point: Point) -> Point:
        return point._replace(x=self.transform @ point.x)


def compositions_of(problem: Problem) -> tuple[AffineComposition, ...] | None:
    """Those of the three functions, if the problem can be whitened."""
    if not 1 < problem.n <= _VARIABLES or problem.matrices:
        return None
    components, zero = problem.components, jnp.zeros(problem.n, problem.dtype)
    components = components.base if isinstance(components, RowsPlusQuadratic) else components
    functions = enumerate((components, problem.ineq, problem.eq))
    found = tuple(filter(None, (as_composition(rows, zero, i == 0) for i, rows in functions)))
    return found if len(found) == len(problem.functions) else None


def affine_part(compositions: tuple[AffineComposition, ...], x: Array) -> tuple[Array, Array]:
    """All the inputs at x, and their Jacobian."""
    linear = [part.inputs.linearize(x) for part in compositions]
    return join([values for values, _ in linear]), join([unpadded(*pair) for pair in linear])


def _is_benign(gram: Array) -> Array:
    """Whether columns of unit length are far enough from dependent for a Newton matrix."""
    return jnp.all(jnp.abs(dense.inverse_cholesky(gram)) < jnp.finfo(gram.dtype).eps ** -_TOLERABLE)


def _examined(
    problem: Problem, compositions: tuple[AffineComposition, ...], x0: Array, mixed: np.ndarray
) -> tuple[Array, ...]:
    """The arrays of a `Whitening`."""
    zero, identity = jnp.zeros_like(x0), jnp.eye(problem.n, dtype=problem.dtype)
    (values, whole), m = affine_part(compositions, zero), compositions[0].inputs.size
    jacobian = whole if mixed.all() else whole * mixed[None]
    lower, upper = problem.domain.sides(zero)
    free = (lower == -jnp.inf) & (upper == jnp.inf) & jnp.any(jacobian != 0, axis=0)
    # A ridge only improves the condition, so its rows are weighed once the others prove poor.
    penalised = compositions[0].penalised
    ones = jnp.ones(m, problem.dtype)
    bare = _balanced(jacobian, ones if penalised is None else ones * ~penalised)

    def orthogonal() -> tuple[Array, ...]:
        scaled, row_units, units = bare
        if penalised is not None:
            weights = compositions[0].row_weights(values[:m], whole[:m], x0)
            scaled, row_units, units = _balanced(jacobian, weights)
        found = _orthogonalise(scaled, free)
        basis, transform = jnp.split(found.rows.T, [values.size])
        dropped = jnp.any(jnp.all(transform == 0, axis=0))
        maps = (
            jnp.where(free[:, None], units[:, None] * matrix / units[None], identity)
            for matrix in (transform, dense.cross(basis, scaled))
        )
        after = jnp.where(mixed[None], basis / row_units[:, None] / units[None], whole)
        # The pivots of raw powers fall geometrically, so one may follow near the last one's square.
        gap = found.least >= max(problem.eps ** (1 / 3), (_GAP * _dependent(scaled)) ** 0.5)
        changed = after, *maps, yes, dropped & ~gap
        return select(found.least < problem.eps**_TOLERABLE, changed, unchanged)

    yes, no = jnp.bool_(True), jnp.bool_(False)
    unchanged: tuple[Array, ...] = (whole, identity, identity, no, no)
    benign = _is_benign(jnp.where(free[:, None] & free[None], dense.gram(bare[0]), identity))
    return values, *jax.lax.cond(benign, lambda: unchanged, orthogonal)


def _balanced(jacobian: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The Jacobian without its constraints' and variables' units, and the factors of both.

    `rows` holds those of the components, which come first.
    """
    if len(jacobian) > (m := rows.size):
        sizes = jnp.abs(jacobian)
        columns = positive_or(jnp.max(sizes, axis=0), 1)
        columns = positive_or(jnp.max(sizes[:m] * rows[:, None], axis=0), columns)
        rows = join([rows, ratio(1, jnp.max(sizes[m:] / columns[None], axis=1), 1)])
    weighed = jacobian * rows[:, None]
    largest = positive_or(jnp.max(jnp.abs(weighed), axis=0), 1)  # lest squares overflow
    units = 1 / positive_or(largest * jnp.linalg.norm(weighed / largest[None], axis=0), 1)
    return weighed * units[None], rows, units


def _dependent(matrix: Array) -> float:
    """The length that rounding leaves of a unit column which depends on the others."""
    return ROUNDINGS * matrix.shape[1] ** 0.5 * float(jnp.finfo(matrix.dtype).eps)


def _orthogonalise(matrix: Array, free: Array) -> _Columns:
    """Modified Gram-Schmidt, with pivots among the `free` columns."""
    count, n = matrix.shape
    dependent = _dependent(matrix)

    def eliminate(state: _Columns) -> _Columns:
        norms = jnp.linalg.norm(state.rows[:, :count], axis=1)
        chosen = jnp.arange(n) == jnp.argmax(jnp.where(state.open, norms, -1))
        norm = jnp.sum(jnp.where(chosen, norms, 0))
        pivot = jnp.sum(jnp.where(chosen[:, None], state.rows, 0), axis=0)
        pivot = jnp.where(norm > dependent, pivot / norm, 0)
        shares = jnp.where(state.open | ~free, state.rows[:, :count] @ pivot[:count], 0)
        rows = jnp.where(chosen[:, None], pivot[None], state.rows - shares[:, None] * pivot[None])
        least = jnp.where(norm > dependent, jnp.minimum(norm, state.least), state.least)
        return _Columns(rows, state.open & ~chosen, least)

    rows = jnp.concatenate([matrix.T, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    start = _Columns(rows, free, jnp.ones((), matrix.dtype))
    return jax.lax.while_loop(lambda state: jnp.any(state.open), eliminate, start)
