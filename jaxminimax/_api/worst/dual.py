"""The dual of the adversary's problem, as further variables and rows of the outer one.

With its kinks rewritten, the adversary minimises max F(v) subject to G(v) <= 0, H(v) == 0 and
bounds on v. For any multipliers, the Lagrangian L lies above its tangent at a point `a`, if it is
convex. So the worst case is at most the largest value of minus that tangent within the bounds, and
the least such bound is the worst case. This is Wolfe's dual. Where all rows are linear it needs no
point, and is that of a linear program. The worst u is the multiplier of the dual's rows.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._api.recipe import Formulation, functions_in, without_norms
from jaxminimax._api.worst.inner import Inner
from jaxminimax._api.worst.shape import Shape, Sides, sides_of
from jaxminimax._base.layout import Layout, join, split
from jaxminimax._base.numerics import irregular, positive_or
from jaxminimax._base.pytree import pytree, static
from jaxminimax._functions.tracing import trace
from jaxminimax._model.problem import Problem
from jaxminimax._model.statement import Statement
from jaxminimax._reformulate.chain import Chain
from jaxminimax._rows.rows import from_function, stack, widened
from jaxminimax._sets.quadric import Ball, Ellipsoid
from jaxminimax._sets.simplex import L1Ball, Simplex


class Rewritten(NamedTuple):
    """For one owner, the bound on its worst case, and the rows under which it is one."""

    bound: Array
    ineq: Array
    eq: Array


@pytree
class Dual:
    """Its variables y are a matrix, with a row for each owner.

    Attributes:
        inner: the adversary's problem, in which a 1-norm ball has become a row.
        factor: M of an ellipsoid, whose points are center + M y for the y of the unit ball.
        assumes: whether it holds only if f is concave in u, which no analysis has shown.
    """

    inner: Inner
    factor: Array | None
    formulation: Formulation
    shape: Shape = static()
    assumes: bool = static()

    @property
    def size(self) -> int:
        return self.inner.owners * sum(self.shape.variables)

    @property
    def closed(self) -> bool:
        """Whether it is a norm, without variables or rows."""
        return self.shape.runs[0][0] is Sides.ROUND

    @property
    def reliable(self) -> bool:
        """Whether it needs no other route behind it. A norm has no tangent at its apex."""
        return not (self.assumes or self.formulation.kinks_left)

    def problem(self, x: Array, owner: Any) -> Problem:
        return _rewritten(self.inner.at(x, owner), self.formulation, self.closed)

    def _lagrangian(self, x: Array, y: Array, owner: Any, with_f: bool) -> tuple[Array, Array]:
        """Minus the tangent of L: its value at zero, and its slope.

        For a kink that is solved for, minus that multiplier takes the place of the slope.
        """
        problem, (point, weights, ineq, eq) = self.problem(x, owner), self.parts(y)[:4]
        weights, count = weights if weights.size else np.ones(1, x.dtype), self.shape.solved
        weights = weights if with_f else np.zeros(len(weights), x.dtype)
        if not count:
            return self._tangent(problem, point, (weights, ineq, eq))
        slope = self._tangent(problem, point, (weights, jnp.pad(ineq, (0, count)), eq))[1]
        along = np.repeat(np.array([0, 1], x.dtype), [problem.n - count, count])
        last = slope[-count:] * jax.jvp(problem.ineq, (0 * along,), (along,))[1][-count:]
        value, slope = self._tangent(problem, point, (weights, join([ineq, last]), eq))
        return value, join([slope[:-count], -last])

    def _tangent(self, problem: Problem, point: Array, multipliers: Any) -> tuple[Array, Array]:
        value: Any = 0
        slope: Any = 0
        for rows, weights, curved in zip(
            problem.functions, multipliers, self.shape.curved, strict=True
        ):
            if rows.size:
                at = point if curved else np.zeros(problem.n, problem.dtype)
                values, pull = jax.vjp(rows.values, at)
                if rows is problem.ineq and not curved:  # a row without a bound has no multiplier
                    values = jnp.where(values == -jnp.inf, -1, values)
                (gradient,) = pull(weights)
                value, slope = value - weights @ values, slope - gradient
                value += gradient @ at if curved else 0
        return value, slope

    def parts(self, y: Array) -> list[Any]:
        """As in `Shape.variables`."""
        point, *others = split(y, self.shape.variables)
        if self.shape.scaled:
            point = self._anchor + point / _scale(others[1])
        return [point, *others]

    def at_point(self, y: Array, point: Array) -> Array:
        """One owner's y, with this point."""
        if self.shape.scaled:
            point = (point - self._anchor) * _scale(self.parts(y)[2])
        return join([point, y[point.size :]])

    def with_multipliers(self, y: Array) -> Array:
        """One owner's y, in which curved rows have at least their first multipliers."""
        parts = split(y, self.shape.variables)
        parts[2] = jnp.maximum(parts[2], float(self.shape.curved[1]))
        return join(parts)

    @property
    def _anchor(self) -> Array:
        lower = jax.lax.stop_gradient(self._sides()[0])
        return jnp.where(lower > -np.inf, lower, 0)

    def floors(self, lower: Array) -> Array:
        """The lower bounds of the point, from those of one owner's y."""
        return lower[: self.shape.size] + (self._anchor if self.shape.scaled else 0)

    def _runs(self, *arrays: Array) -> Any:
        """For each run, its kind, its bounds, and its share of these arrays."""
        sizes, described = [size for _, size in self.shape.runs], self._sides()
        pieces = [split(array, sizes) for array in (*described, *arrays)]
        return zip([sides for sides, _ in self.shape.runs], *pieces, strict=True)

    def _sides(self) -> tuple[Array, Array]:
        domain, u0, rest = self.inner.statement.domain, self.inner.u0, self.shape.runs[1:]
        lower, upper = self.inner.region.sides(u0)
        lower = jnp.zeros_like(u0) if isinstance(domain, Simplex) else lower
        floors: list[Any] = [
            np.full(n, 0 if sides is Sides.LOWER else -np.inf, u0.dtype) for sides, n in rest
        ]
        return join([lower, *floors]), jnp.pad(
            upper, (0, self.shape.size - u0.size), constant_values=np.inf
        )

    def rewritten(self, x: Array, y: Array, with_f: bool = True) -> Rewritten:
        def one(owner: Any, y: Array) -> Rewritten:
            (bound, slope), parts = self._lagrangian(x, y, owner, with_f), self.parts(y)
            ineq, eq = [y[:0]], [y[:0]]
            for (sides, lower, upper, r), q in zip(self._runs(slope), parts[4:], strict=True):
                if sides is Sides.ROUND:
                    bound += r @ self.inner.region.center + self._length(r)  # type: ignore[attr-defined]
                elif sides is Sides.SOLVED:
                    ineq.append(r)
                elif sides is Sides.FREE:
                    eq.append(r)
                elif sides is Sides.UNKNOWN:
                    (up, down), high, low = jnp.split(q, 2), upper < np.inf, lower > -np.inf
                    bound += up @ jnp.where(high, upper, 1) - down @ jnp.where(low, lower, -1)
                    eq.append(r - high.astype(r.dtype) * up + low.astype(r.dtype) * down)
                elif sides is Sides.BOTH:
                    bound += r @ lower + q @ (upper - lower)
                    ineq.append(r - q)
                else:
                    bound += r @ (lower if sides is Sides.LOWER else upper)
                    ineq.append(r if sides is Sides.LOWER else -r)
            eq += [jnp.sum(parts[1], keepdims=True) - 1] if parts[1].size and with_f else []
            return Rewritten(bound, join(ineq), join(eq))

        return self.inner.for_each_owner(
            one, y.reshape(self.inner.owners, y.size // self.inner.owners)
        )

    def _length(self, slope: Array) -> Array:
        if self.factor is not None:
            return jnp.linalg.norm(slope @ self.factor)
        return jnp.abs(self.inner.region.radius) * jnp.linalg.norm(slope)  # type: ignore[attr-defined]

    def start(self, x: Array) -> tuple[Array, Array]:
        """y, and its lower bounds."""
        sizes, dtype = self.shape.variables, x.dtype
        floors = [-np.inf, 0, 0, -np.inf] + [0] * len(self.shape.runs)
        values = [0, 1 / max(sizes[1], 1), float(self.shape.curved[1])] + [0] * (len(sizes) - 3)
        y, lower = (jnp.asarray(np.repeat(np.array(a, dtype), sizes)) for a in (values, floors))
        if sizes[0]:
            point, floor = self._first_point(x)
            floor -= self._anchor if self.shape.scaled else 0
            y, lower = self.at_point(y, point), join([floor, lower[sizes[0] :]])
        return jnp.tile(y, self.inner.owners), jnp.tile(lower, self.inner.owners)

    def _first_point(self, x: Array) -> tuple[Array, Array]:
        """A point where L has a slope, and those lower bounds at which it has none."""
        inner, lower = self.inner, self._sides()[0]
        statement, problem = inner.at(x, 0), self.problem(x, 0)
        chain, ones = Chain(statement, (self.formulation.kinks(statement),)), self.shape.rows

        def slope(v: Array) -> Array:
            return problem.lagrangian_gradient(v, tuple(jnp.ones(n, x.dtype) for n in ones))  # type: ignore[arg-type]

        nudge = positive_or(jnp.max(jnp.abs(inner.u0)), 1) / 100 * irregular(inner.u0.size, x.dtype)
        nudged = dataclasses.replace(inner, u0=inner.start + jnp.abs(nudge)).start
        points = jax.vmap(chain.variables)(jnp.stack([inner.start, (inner.start + nudged) / 2]))
        point = jnp.where(jnp.all(jnp.isfinite(slope(points[0]))), points[0], points[1])
        halves = (np.arange(point.size) % 2 == np.arange(2)[:, None]) & (lower > -np.inf)[None]
        probes = jax.vmap(slope)(jnp.where(halves, lower[None], point[None]))
        return point, jnp.where(jnp.any(halves & ~jnp.isfinite(probes), axis=0), lower, -np.inf)

    def from_multipliers(self, ineq: Array, eq: Array) -> Array:
        """The v that one owner's multipliers stand for, for each unit of its weight."""
        found = []
        for sides, lower, upper in self._runs():
            if sides in (Sides.FREE, Sides.UNKNOWN):
                share, eq = eq[: lower.size], eq[lower.size :]
            else:
                share, ineq = ineq[: lower.size], ineq[lower.size :]
                share = upper - share if sides is Sides.UPPER else lower + share
                share = jnp.zeros_like(share) if sides is Sides.SOLVED else share  # not needed
            found.append(share)
        return join(found)


def _scale(multipliers: Array) -> Array:
    """The constant keeps the Hessian finite where no row binds."""
    return jnp.sum(multipliers) + float(jnp.finfo(multipliers.dtype).eps) ** 0.375


def _rewritten(statement: Statement, formulation: Formulation, closed: bool) -> Problem:
    """The inner problem, with the rows of its domain among its own. The bounds are left out."""
    whole, region = dataclasses.replace(statement, domain=None), statement.problem().domain
    problem, n = Chain(whole, (formulation.kinks(whole),)).problem(), statement.variables.size
    if closed:
        return problem
    ineq, eq = region.describe()[2:4]
    if isinstance(statement.domain, Ball):
        ball: Any = region
        ineq = from_function(
            lambda u: jnp.sum((u - ball.center) ** 2, keepdims=True) - ball.radius**2, 1, 2
        )
    ineq, eq = (widened(rows, n) if rows.size and problem.n > n else rows for rows in (ineq, eq))
    return dataclasses.replace(
        problem, ineq=stack([ineq, problem.ineq]), eq=stack([problem.eq, eq])
    )


def dual_of(inner: Inner, concave: bool) -> Dual | None:
    """None for a set without rows."""
    domain, layout = inner.statement.domain, inner.layout
    if domain is not None and not domain._has_description:
        return None
    if isinstance(domain, L1Ball):
        inner = dataclasses.replace(inner, statement=_with_ball_as_row(inner.statement, layout))
    round_set = isinstance(domain, Ball | Ellipsoid) and not inner.narrowed
    closed = round_set and inner.objective.program.degree <= 1

    def analyse(statement: Statement) -> tuple[Formulation, Shape]:
        formulation = without_norms(statement)
        problem, kinks = _rewritten(statement, formulation, closed), formulation.kinks(statement)
        runs = [(Sides.ROUND if closed else sides_of(domain), layout.size)]
        runs += [(Sides(int(slot.floor)), slot.size) for slot in (kinks.slots if kinks else ())]
        sizes, curved = zip(*((r.size, r.degree > 1) for r in problem.functions), strict=True)
        if runs[1:] and runs[-1][0] is Sides.FREE and not (any(curved) or _guesses(formulation)):
            runs[-1] = Sides.SOLVED, runs[-1][1]
        return formulation, Shape(tuple(runs), sizes, curved)

    factor = None
    if closed and isinstance(domain, Ellipsoid):
        lower = jnp.linalg.cholesky(inner.region.matrix)  # type: ignore[attr-defined]
        factor = jnp.linalg.inv(lower).T
    formulation, shape = inner.at_any_x(analyse)
    return Dual(
        inner,
        factor,
        formulation,
        shape,
        not concave and (shape.curved[0] or _guesses(formulation)),
    )


def _guesses(formulation: Formulation) -> bool:
    return any(plan and plan.guesses for plan in formulation.plans[0])


def _with_ball_as_row(statement: Statement, layout: Layout) -> Statement:
    ball: Any = statement.problem().domain
    row = trace(
        lambda u: jnp.sum(jnp.abs(layout.flatten(u) - ball.center)) - ball.radius,
        layout,
        (),
        "ineq",
    )
    fun, ineq, eq = statement.functions
    rows = [*functions_in(ineq), row]
    return Statement((fun, rows, eq), None, layout)
