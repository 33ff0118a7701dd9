"""The change in a solution, from the linearised optimality conditions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._backend.cpu import accelerated, where_needed
from jaxminimax._backend.short_sums import with_short_sums
from jaxminimax._base.layout import join, split
from jaxminimax._base.numerics import positive_or
from jaxminimax._base.pytree import pytree, static
from jaxminimax._derivatives import active_set, refinement
from jaxminimax._derivatives.basis import Basis
from jaxminimax._derivatives.refinement import Equations
from jaxminimax._derivatives.saddle import Matrices, Penalised, Saddle
from jaxminimax._jaxpr import interpreter
from jaxminimax._kkt.choice import sparse_form
from jaxminimax._kkt.form import DenseForm, Form
from jaxminimax._measure.evidence import by_probing
from jaxminimax._model.problem import Point, Problem, unpadded
from jaxminimax._reformulate.chain import Chain, Source

# Beyond these sizes a system with no sparse form is solved without a matrix.
_DENSE_VARIABLES = 1000
_DENSE_ENTRIES = 25_000_000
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


def _form(problem: Problem) -> Form | None:
    form = sparse_form(problem) if problem.domain.whole or problem.domain.boxed else None
    entries = problem.n * sum(rows.size for rows in problem.functions)
    small = problem.n <= _DENSE_VARIABLES and entries <= _DENSE_ENTRIES
    return form or (DenseForm(problem) if small else None)


class Linearised:
    """The conditions at `point` with its active set held. It can be differentiated again."""

    def __init__(self, source: Source, point: Point, found: Found) -> None:
        given, fixed = jax.lax.stop_gradient((source, point))
        constant, origin = given.problem(), found.origin
        form, n = _form(constant), constant.n
        self.basis = basis = Basis.at(constant, fixed.x) if isinstance(form, DenseForm) else None
        sizes = jnp.abs(fixed.x)
        if basis is not None:
            sizes = jnp.abs(basis.inverse) @ sizes  # the user's functions round in x
            origin, point = basis.variables(constant, origin), basis.forward(constant, point)
            constant, fixed = basis.apply(constant), jax.lax.stop_gradient(point)
            form = DenseForm(constant)
        problem = self.problem = Chain(source, (basis,)).problem()
        # With kinks or in float32, an interior-point method often has to take over.
        settled_already = found.by_active_set and not problem.extras and problem.dtype.itemsize > 4

        def examine() -> tuple[Any, ...]:
            stored: tuple[Any, ...] = ()
            if form is None:
                evidence = by_probing(constant, fixed, origin)
            else:
                x, inside = fixed.x, _inside(constant, fixed.x)
                stored = with_short_sums(
                    lambda: (form.linearize(x), form.hessian(inside, fixed.multipliers)), n
                )
                evidence = form.evidence(fixed, stored[0], form.diagonal(stored[1]))
            first = active_set.guess(constant, evidence, origin, found.residual, found.spare)
            active, trial, certain = first.active, 0 * first.trial, ~jnp.any(first.doubtful)
            if form and not settled_already:
                matrices = Matrices(form, first.lengths, *stored)
                active, certain = active_set.settled(matrices, fixed, first, sizes)
                trial = first.trial
            return stored, first.lengths, first.stride, active, trial, certain

        def quickly(compute: Any) -> Any:
            return accelerated(compute, heavy=False) if isinstance(form, DenseForm) else compute()

        stored, lengths, self.stride, active, trial, certain = quickly(examine)
        certain &= basis is None or ~basis.truncated
        self.point, rows = active_set.on_face(problem, point, active, trial)
        face = jax.lax.stop_gradient(self.point)

        _, push = jax.linearize(
            lambda y: _conditions(problem, point._replace(x=y)), _inside(problem, point.x)
        )
        _, pull = jax.vjp(lambda y: join(list(problem.values(y))), point.x)
        self.saddle = Saddle(problem, self.point, rows, self.stride, push, lambda v: pull(v)[0])

        def exact(z: Array) -> Array:
            """Autodiff keeps a product of Jacobians apart, which a stored Hessian rounds."""
            return with_short_sums(lambda: self.saddle(z), n, z)

        def equations() -> Equations:
            if form is None:
                units = self.saddle.probed_units(lengths)
                return Equations(exact, units, n, lambda residual: units**2 * residual)
            matrices, dense = Matrices(form, lengths, *stored), isinstance(form, DenseForm)
            saddle = Saddle(constant, face, rows, self.stride, matrices.push, matrices.pull)
            near = Penalised(saddle, matrices)
            product = saddle if dense else exact
            return Equations(product, near.units, n, near.definite, near.solve, stored=dense)

        def checked(_: Any, right: Array) -> Array:
            solution, null = quickly(lambda: refinement.solve(equations(), right))
            refuted = ~certain
            if not constant.linear:
                unmet = jnp.any(null != 0)
                if _is_pure(constant, face.x):  # JAX takes no `Ref` inside a linear solve
                    unmet = where_needed(unmet, lambda: _is_curved(constant, face, rows, null))
                refuted |= unmet
            return jnp.where(refuted, jnp.nan, solution)

        self.solve = checked

    def conditions(self, source: Source) -> tuple[Array, Array, Array]:
        """The Lagrangian's gradient, the rows and the face, as functions of the parameters."""
        problem, point = Chain(source, (self.basis,)).problem(), self.point
        face = problem.domain.face(point.x, self.stride * point.normal, jnp.zeros_like(point.x))
        return *_conditions(problem, point), face

    def response(self, direct: tuple[Array, Array, Array]) -> Point:
        """The change in the point that makes up for this change in the `conditions`."""
        saddle, (gradient, rows, face) = self.saddle, direct
        moved, push = saddle.across(face), face / self.stride if saddle.blocks[2] else 0
        rows = jnp.where(saddle.active + saddle.reference > 0, rows, 0)  # the others may be NaN
        right = join([saddle.moving * (push - gradient), -saddle.reduce(rows), moved])
        solution = jax.lax.custom_linear_solve(saddle, right, self.solve, symmetric=True)
        dx, v, z = split(solution, saddle.blocks)
        normal = jnp.zeros_like(dx)
        if z.size:  # a least-squares compromise at a kink must not leave the domain
            force = saddle.across(z)
            dx, normal = saddle.project(dx + self.stride * force) + moved, force - push
        weights, ineq, eq = split(saddle.expand(v), [m.size for m in self.point.multipliers])
        change = Point(dx, weights, ineq, eq, normal)
        return change if self.basis is None else self.basis.back(self.problem, change)


def _conditions(problem: Problem, point: Point) -> tuple[Array, Array]:
    values, pull = jax.vjp(problem.values, point.x)
    rows = join(list(values))
    return pull(point.multipliers)[0], unpadded(rows, rows)


def _is_pure(problem: Problem, x: Array) -> bool:
    jaxpr = jax.make_jaxpr(problem.values)(x).jaxpr
    return not any(eqn.effects for eqn in interpreter.equations(jaxpr))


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
