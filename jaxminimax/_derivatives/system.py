"""The change in a solution, from the linearised optimality conditions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._backend.cpu import accelerated, where_needed
from jaxminimax._backend.short_sums import with_short_sums
from jaxminimax._base.layout import join, split
from jaxminimax._base.numerics import positive_or, ratio
from jaxminimax._base.pytree import pytree, static
from jaxminimax._derivatives import active_set, refinement
from jaxminimax._derivatives.basis import Basis
from jaxminimax._derivatives.probe import solve_and_probe
from jaxminimax._derivatives.refinement import Equations
from jaxminimax._derivatives.saddle import Matrices, Penalised, Saddle
from jaxminimax._jaxpr.interpreter import has_effects
from jaxminimax._kkt.choice import sparse_form
from jaxminimax._kkt.form import DenseForm, Form
from jaxminimax._measure.evidence import by_probing
from jaxminimax._measure.optimality import default_tol
from jaxminimax._model.problem import Point, Problem, unpadded
from jaxminimax._reformulate.chain import Chain, Source

T = TypeVar("T")

# Beyond these sizes a system with no sparse form is solved without a matrix.
_DENSE_VARIABLES = 1000
_DENSE_ENTRIES = 25_000_000
_WITH_KINKS = 3  # times the variables: the solver's own limit, as products resolve a vertex poorly
_RISE = 1e-4  # of the value, over the step that measures a faint curvature
_AGREED = 0.25  # of a curvature: how near a second measurement must come


@pytree
class Found:
    """What is known of a solution besides its point.

    Attributes:
        spare: for each row of `ineq` and `eq`, the variable of a kink that can do without it.
        by_active_set: whether the first method works on active sets, and leaves none in doubt.
    """

    origin: Array
    residual: Array
    spare: Array | None = None
    by_active_set: bool = static(default=False)

    def is_settled(self, problem: Problem) -> bool:
        """With kinks or in float32, an interior-point method often has to take over."""
        return self.by_active_set and not problem.extras and problem.dtype.itemsize > 4


def _form(problem: Problem) -> Form | None:
    form = sparse_form(problem) if problem.domain.whole or problem.domain.boxed else None
    entries = problem.n * sum(rows.size for rows in problem.functions)
    most = _DENSE_VARIABLES * (_WITH_KINKS if problem.extras else 1)
    small = problem.n <= most and entries <= _DENSE_ENTRIES
    return form or (DenseForm(problem) if small else None)


class _Held(NamedTuple):
    """The active set, with the units and the `stored` derivatives by which it was found."""

    stored: tuple[Any, ...]
    lengths: Array
    stride: Array
    active: Any
    trial: Array
    certain: Array


def _held(problem: Problem, form: Form | None, point: Point, found: Found, sizes: Array) -> _Held:
    stored: tuple[Any, ...] = ()
    if form is None:
        evidence = by_probing(problem, point, found.origin)
    else:
        x, inside = point.x, _inside(problem, point.x)
        stored = with_short_sums(
            lambda: (form.linearize(x), form.hessian(inside, point.multipliers)), problem.n
        )
        evidence = form.evidence(point, stored[0], form.diagonal(stored[1]))
    first = active_set.guess(problem, evidence, found.origin, found.residual, found.spare)
    active, trial, certain = first.active, 0 * first.trial, ~jnp.any(first.doubtful)
    if form and not found.is_settled(problem):
        matrices = Matrices(form, first.lengths, *stored)
        (active, certain), trial = active_set.settled(matrices, point, first, sizes), first.trial
    return _Held(stored, first.lengths, first.stride, active, trial, certain)


class Linearised:
    """The conditions at `point` with its active set held. It can be differentiated again."""

    def __init__(self, source: Source, point: Point, found: Found) -> None:
        given, fixed = jax.lax.stop_gradient((source, point))
        constant, sizes = given.problem(), jnp.abs(fixed.x)
        form = _form(constant)
        self.basis = basis = Basis.at(constant, fixed.x) if isinstance(form, DenseForm) else None
        if basis is not None:
            sizes = jnp.abs(basis.inverse) @ sizes  # the user's functions round in x
            found = dataclasses.replace(found, origin=basis.variables(constant, found.origin))
            point, constant = basis.forward(constant, point), basis.apply(constant)
            form, fixed = DenseForm(constant), jax.lax.stop_gradient(point)
        self.constant, self.form, self.found = constant, form, found
        problem = self.problem = Chain(source, (basis,)).problem()

        held = self.held = self._quickly(lambda: _held(constant, form, fixed, found, sizes))
        self.certain = held.certain & (basis is None or ~basis.truncated)
        self.point, self.rows = active_set.on_face(problem, point, held.active, held.trial)
        self.face = jax.lax.stop_gradient(self.point)
        _, push = jax.linearize(
            lambda y: _conditions(problem, point._replace(x=y)), _inside(problem, point.x)
        )
        _, pull = jax.vjp(lambda y: join(list(problem.values(y))), point.x)
        self.saddle = Saddle(
            problem, self.point, self.rows, held.stride, push, lambda v: pull(v)[0]
        )

    def _quickly(self, compute: Callable[[], T]) -> T:
        return accelerated(compute, heavy=False) if isinstance(self.form, DenseForm) else compute()

    def _equations(self) -> Equations:
        form, held, n = self.form, self.held, self.problem.n

        def exact(z: Array) -> Array:
            """Autodiff keeps a product of Jacobians apart, which a stored Hessian rounds."""
            return with_short_sums(lambda: self.saddle(z), n, z)

        if form is None:
            units = self.saddle.probed_units(held.lengths)
            return Equations(exact, units, n, lambda residual: units**2 * residual)
        matrices, dense = Matrices(form, held.lengths, *held.stored), isinstance(form, DenseForm)
        products = matrices.push, matrices.pull
        saddle = Saddle(self.constant, self.face, self.rows, held.stride, *products)
        near = Penalised(saddle, matrices)
        product = saddle if dense else exact
        return Equations(product, near.units, n, near.definite, near.solve, dense, near.shifted)

    def _solve(self, _: Any, right: Array) -> Array:
        """NaN unless the active set is certain, and what passes for a null vector is one."""
        problem, face = self.constant, self.face
        if problem.linear:
            solution = self._quickly(lambda: refinement.solve(self._equations(), right)).solution
            return jnp.where(self.certain, solution, jnp.nan)

        def solved() -> tuple[Array, Array]:
            equations, own = self._equations(), problem.own_count
            if self.found.is_settled(problem):
                (solution,), null, _ = solve_and_probe(equations, right[None], own)
                return solution, null
            gradient, rows = _conditions(problem, face)
            missed = self._right((gradient + face.normal, rows, jnp.zeros_like(face.x)))[0]
            (solution, step), null, _ = solve_and_probe(equations, jnp.stack([right, missed]), own)
            value = jnp.max(rows[: problem.components.size])
            far = _is_far(face.x, value, step, ratio(1, equations.units[:own]), self.found)
            return jnp.where(far, jnp.nan, solution), null

        solution, null = self._quickly(solved)
        refuted = jnp.any(null != 0)
        # JAX takes no `Ref` inside a linear solve.
        if not has_effects(jax.make_jaxpr(problem.values)(face.x).jaxpr):
            refuted = where_needed(refuted, lambda: _is_curved(problem, face, self.rows, null))
        return jnp.where(self.certain & ~refuted, solution, jnp.nan)

    def conditions(self, source: Source) -> tuple[Array, Array, Array]:
        """The Lagrangian's gradient, the rows and the face, as functions of the parameters."""
        problem, point = Chain(source, (self.basis,)).problem(), self.point
        face = problem.domain.face(
            point.x, self.held.stride * point.normal, jnp.zeros_like(point.x)
        )
        return *_conditions(problem, point), face

    def _right(self, direct: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The right side for a change in the `conditions`, and the face's own parts of it."""
        saddle, (gradient, rows, face) = self.saddle, direct
        moved, push = saddle.across(face), face / saddle.stride if saddle.blocks[2] else 0 * face
        rows = jnp.where(saddle.active + saddle.reference > 0, rows, 0)  # the others may be NaN
        return join([saddle.moving * (push - gradient), -saddle.reduce(rows), moved]), moved, push

    def response(self, direct: tuple[Array, Array, Array]) -> Point:
        """The change in the point that makes up for this change in the `conditions`."""
        saddle, (right, moved, push) = self.saddle, self._right(direct)
        solution = jax.lax.custom_linear_solve(saddle, right, self._solve, symmetric=True)
        dx, v, z = split(solution, saddle.blocks)
        normal = jnp.zeros_like(dx)
        if z.size:  # a least-squares compromise at a kink must not leave the domain
            force = saddle.across(z)
            dx, normal = saddle.project(dx + saddle.stride * force) + moved, force - push
        weights, ineq, eq = split(saddle.expand(v), [m.size for m in self.point.multipliers])
        change = Point(dx, weights, ineq, eq, normal)
        return change if self.basis is None else self.basis.back(self.problem, change)


def _conditions(problem: Problem, point: Point) -> tuple[Array, Array]:
    values, pull = jax.vjp(problem.values, point.x)
    rows = join(list(values))
    return pull(point.multipliers)[0], unpadded(rows, rows)


def _is_far(x: Array, value: Array, step: Array, scales: Array, found: Found) -> Array:
    """Whether Newton's step would move x so far that its derivative would change as well.

    A solve may stop there, as a direction of faint curvature hardly changes the value.
    Who has asked for less than the default tolerance gets the rule at the returned point.
    """
    tol, reach = default_tol(x.dtype), jnp.maximum(jnp.abs(x), jnp.abs(x - found.origin))
    step, reach = (jnp.linalg.norm(scales * a[: scales.size]) for a in (step, reach))
    reach += tol**0.4 * jnp.sqrt(jnp.abs(value))  # the only length at a zero that is also the start
    return (found.residual <= tol) & (step > tol**0.4 * reach)


def _is_curved(problem: Problem, point: Point, active: Array, direction: Array) -> Array:
    """Whether the Lagrangian's curvature along `direction` is above 1.

    Autodiff resolves that of a sum of squares far below the rounding of a matrix. Other functions
    leave a rounding error, which the gradient's change over a long step does not confirm.
    """
    masks, x = split(active, [m.size for m in point.multipliers]), _inside(problem, point.x)
    forces: Any = tuple(m * mask for m, mask in zip(point.multipliers, masks, strict=True))

    def along(step: Array) -> tuple[Array, Array]:
        values, pull = jax.vjp(problem.values, x + step * direction)
        return direction @ pull(forces)[0], jnp.max(values[0])

    zero = jnp.zeros((), x.dtype)
    slope, curvature, value = jax.jvp(along, (zero,), (zero + 1,), has_aux=True)
    step = jnp.sqrt(_RISE * positive_or(jnp.abs(value), 1) / jnp.abs(curvature))
    step = jnp.maximum(step, problem.eps**0.5 * jnp.linalg.norm(x) / jnp.linalg.norm(direction))
    confirmed = jnp.abs((along(step)[0] - slope) / step / curvature - 1) < _AGREED
    return confirmed & (jnp.abs(curvature) > 1)


def _inside(problem: Problem, x: Array) -> Array:
    """x, or just beside a zero, at which the curvature of x^1.5 or x log x overflows."""
    edge = float(jnp.finfo(x.dtype).tiny) ** 0.47
    return x if problem.domain.whole else jnp.where((x >= 0) & (x < edge), x + edge, x)
