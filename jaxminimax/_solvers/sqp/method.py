"""Sequential quadratic programming for a maximum (Han, 1981).

Step k is the gradient mapping with the Lagrangian's Hessian as its metric:

    d_k = argmin  max_i (f_i + grad f_i . d) + d'B d / 2,   subject to the linearised constraints,
    x_{k+1} = x_k + alpha d_k + alpha^2 e_k,

where e_k corrects for the active rows' curvature, and alpha lowers an exact penalty function.

An indefinite or singular Hessian is damped, then stiffened along the active rows, and only then
shifted. A rejected full step is bent for as long as that halves its rise. At a saddle the gradient
is pushed off zero, up to three times.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.numerics import greatest, irregular, positive_or, ratio
from jaxminimax._base.pytree import pytree, select, static
from jaxminimax._driver.solver import MEMORY_LIMIT, Report, Solver, Task
from jaxminimax._kkt.form import Linearization
from jaxminimax._measure.evidence import Evidence
from jaxminimax._measure.optimality import Assessment
from jaxminimax._model.problem import Point, Problem, unpadded
from jaxminimax._rows.quadratic import RowsPlusQuadratic
from jaxminimax._solvers.sqp import chord, model
from jaxminimax._solvers.sqp.model import Step, Triple, Units

_ARMIJO = 1e-4  # the share of the predicted fall that a step must achieve
_TRIALS = 30
_PAYS = 2.0  # the factor by which a correction must cut the rise, to be followed by another
_SHORT_STEP = 0.2  # a step that the line search cuts below this is damped next time
_RELAXATION = 100.0  # by which the damping falls after any other
_FIRST_RHO = 1e3  # in units in which a multiplier is about 1
_RHO_GROWTH = 10.0
_ESCAPES = 3  # how often a stationary point with negative curvature is left
_DENSE_COPIES = 5  # how many arrays the size of the Jacobian, or of the Hessian, are alive at once


class _State(NamedTuple):
    """Between two steps.

    Attributes:
        point: x, with the multipliers of the last subproblem.
        damping: the least curvature of the subproblem, in `units`.
        rho: its penalty on the largest violation.
        shift: what the last Hessian needed to be definite along the active rows; NaN at first.
        escapes: how often the iterate was pushed off a saddle.
        length: the last alpha.
    """

    point: Point
    units: Units
    damping: Array
    rho: Array
    shift: Array
    escapes: Array
    length: Array
    pivots: Array


@pytree
class SQP(Solver):
    """Newton's method with an active set: the fastest for small dense problems, and for batches.

    It takes every kind of constraint and every set but `Projection`, starts anywhere, and finds
    local solutions of nonconvex problems. One step is exact if the components are affine or share
    one Hessian. The history also holds `step_length` and `pivots`.

    Attributes:
        memory_limit: the bytes that one instance's dense matrices may take.

    Reference:
        S. P. Han, "Variable metric methods for minimizing a class of nondifferentiable functions",
        Mathematical Programming 20, 1981.

    Example:
        >>> import jax.numpy as jnp, jaxminimax as jm
        >>> sol = jm.solve(lambda x: (x - jnp.array([0.0, 2.0])) ** 2, 5.0, solver=jm.SQP())
        >>> print(f"{sol.x:.3f} {sol.steps}")
        1.000 1
    """

    memory_limit: float = static(default=MEMORY_LIMIT)

    _default_steps = 300
    _patience = 10
    _is_newton = True
    _takes_working_set = True

    def _check(self, problem: Problem) -> None:
        remedy = "jm.MaxCSS (few components) or jm.AugmentedLagrangian (any shape)"
        if not problem.domain.has_description:
            raise self._refuse("a Projection as its domain", remedy)
        rows = sum(function.size for function in problem.functions) + 2 * problem.n
        self._check_memory(problem, _DENSE_COPIES * problem.n * rows, self.memory_limit, remedy)
        if not problem.twice_differentiable():
            raise self._refuse(
                "a function whose second derivative JAX cannot form",
                'jm.InteriorPoint(hessian="bfgs")',
            )

    def _init(self, task: Task) -> _State:
        problem = task.problem
        x, zero = problem.domain.project(task.x0), jnp.zeros((), problem.dtype)
        point = problem.point_at(x) if task.warm is None else task.warm._replace(x=x)
        rows = jnp.zeros(problem.ineq.size + problem.eq.size, x.dtype)
        return _State(
            point,
            Units(zero, x, rows),
            damping=zero + problem.eps**0.4,
            rho=zero + _FIRST_RHO,
            shift=zero + (0 if _has_no_saddle(problem) else jnp.nan),
            escapes=jnp.int32(0),
            length=zero + jnp.nan,
            pivots=jnp.int32(0),
        )

    def _report(self, task: Task, state: _State) -> Report:
        form = task.form
        local = form.linearize(state.point.x)
        point = self._claim(state, local)
        hessian = form.hessian(point.x, point.multipliers)
        evidence = form.evidence(point, local, form.diagonal(hessian))
        return self._remarks(state, evidence._replace(hessian=hessian))

    def _claim(self, state: _State, local: Linearization) -> Point:
        """The point with multipliers of the right signs."""
        point, (f, g, _) = state.point, local.values
        weights = unpadded(f, jnp.maximum(point.weights, 0))
        weights = jnp.where(jnp.any(weights > 0), weights, f > -jnp.inf)
        return point._replace(
            weights=weights * (1 / jnp.sum(weights)),
            ineq_multipliers=unpadded(g, jnp.maximum(point.ineq_multipliers, 0)),
        )

    def _remarks(self, state: _State, evidence: Evidence) -> Report:
        return Report(
            evidence,
            suspect=~(state.shift <= 0) & (state.escapes < _ESCAPES),
            figures={"step_length": state.length, "pivots": state.pivots},
        )

    def _step(self, task: Task, state: _State, report: Report, now: Assessment) -> _State:
        problem, evidence, eps = task.problem, report.evidence, task.problem.eps
        here, values, jacobians = evidence.point, evidence.values, evidence.jacobians
        assert jacobians is not None
        units = model.units_at(problem, here.x, values, jacobians, evidence.curvature, state.units)
        hessian = None if problem.linear else evidence.hessian
        # At a saddle the gradient is pushed off zero. Later steps amplify what is unstable.
        escape = (now.stationarity <= task.tol) & (state.shift > 0)
        push = None
        if not problem.linear:
            push = jnp.where(escape, eps**0.125 * irregular(problem.n, problem.dtype), 0)
        step = model.solve(
            problem, here, values, jacobians, hessian, units, state.damping, state.rho, push
        )

        x, length = _land(problem, here.x, step), jnp.ones_like(now.value)
        moved = step.point._replace(x=x)
        if not problem.linear:
            noise = now.noise + jnp.where(escape, eps**0.125 * units.value, 0)
            shortcut = None
            if _refines(task):
                shortcut = chord.refined(problem, x, step, now.value, units, task.tol)
            moved, length = _search(
                problem, here.x, values, step, units, state.rho, noise, shortcut
            )
        size = jnp.sum((step.point.x / units.x) ** 2)
        fall = jnp.abs(step.fall)
        # This much damping would have made the step as short as the search did.
        shortening = ratio(fall / units.value, size) / jnp.maximum(length, eps**0.5)
        damping = jnp.where(
            (length < _SHORT_STEP) | ~step.solved,
            jnp.fmax(10 * state.damping, shortening / 10),
            state.damping / _RELAXATION,
        )
        value = jnp.maximum(
            jnp.maximum(length * fall, units.value / 10), jnp.minimum(now.scale, units.value)
        )
        unmet = (step.violation > eps**0.5) & (step.pressure > state.rho / 2)
        return _State(
            select(jnp.all(jnp.isfinite(jnp.concatenate(moved))), moved, here),
            Units(value, units.x, units.rows * (value / units.value)),
            damping=jnp.clip(damping, eps**0.8, 1 / eps),
            rho=jnp.minimum(jnp.where(unmet, _RHO_GROWTH, 1) * state.rho, eps**-2),
            shift=step.shift,
            escapes=state.escapes + escape.astype(jnp.int32),
            length=length,
            pivots=step.vertex.pivots,
        )


def _has_no_saddle(problem: Problem) -> bool:
    """Whether it is linear, but for the curvature that the moving peaks of a continuum add."""
    if isinstance(rows := problem.components, RowsPlusQuadratic):
        problem = dataclasses.replace(problem, components=rows.base)
    return problem.linear


def _refines(task: Task) -> bool:
    """Whether a warm start is given, and the functions' Hessians do not change along a step."""
    degrees = [rows.degree for rows in task.problem.functions]
    return task.warm is not None and max(degrees) == 2 and not _has_no_saddle(task.problem)


def _land(problem: Problem, x: Array, step: Step) -> Array:
    """The end of the full step, exactly on the bounds that it holds."""
    domain = problem.domain
    return (
        domain.pressed(step.point.normal, domain.project(x + step.point.x))
        if domain.boxed
        else x + step.point.x
    )


class _Trial(NamedTuple):
    x: Array
    length: Array  # of the next trial, until one is accepted
    correction: Array
    change: Array  # in the penalty function
    accepted: Array
    number: Array


def _search(
    problem: Problem,
    x: Array,
    values: Triple,
    step: Step,
    units: Units,
    rho: Array,
    noise: Array,
    shortcut: Point | None,
) -> tuple[Point, Array]:
    """A point that lowers the penalty function, and its alpha; x and 0 if there is none.

    A full step along a curved kink can rise although it converges. So the second trial is the full
    step again, bent to put the active rows back at their levels, and so on while that pays.
    A `shortcut` is taken if it gains what the full step must.
    """
    m, top = problem.components.size, jnp.max(values[0])
    weight = jnp.minimum(2 * step.pressure + problem.eps**0.25, rho)

    def merit(rows: Array) -> Array:
        return greatest(rows[:m]) + (weight * greatest(rows[m:]) if problem.constrained else 0)

    before = merit(model.levelled(problem, values, top, units))
    slope = jnp.maximum(before + step.fall / units.value - weight * step.violation, 0)
    target = _land(problem, x, step)

    def attempt(last: _Trial) -> _Trial:
        length = last.length
        y = jnp.where(length == 1, target, x + length * step.point.x) + length**2 * last.correction
        y = problem.domain.project(y)
        rows = model.levelled(problem, problem.values(y), top, units)
        change = merit(rows) - before
        accepted = change <= noise / units.value * (1 + weight) - _ARMIJO * length * slope

        def bent() -> _Trial:
            errors = step.vertex.by_slot(rows)
            correction = last.correction - units.x * (errors @ step.vertex.basis)[: problem.n]
            small = jnp.sum((correction / units.x) ** 2) < jnp.sum((step.point.x / units.x) ** 2)
            bend = (length == 1) & (change < last.change / _PAYS) & small
            # Shrink to the minimum of the quadratic through the two ends.
            shrink = jnp.clip(
                positive_or(length * slope / (2 * (change + length * slope)), 0), 0.1, 0.5
            )
            return _Trial(
                x,
                jnp.where(bend, length, shrink * length),
                jnp.where(bend, correction, last.correction),
                change,
                accepted,
                last.number + 1,
            )

        return jax.lax.cond(accepted, lambda: last._replace(x=y, accepted=accepted), bent)

    one = jnp.ones_like(top)
    taken = jnp.bool_(False)
    if shortcut is not None:
        change = merit(model.levelled(problem, problem.values(shortcut.x), top, units)) - before
        taken = change <= noise / units.value * (1 + weight) - _ARMIJO * slope
    first = _Trial(x, one, jnp.zeros_like(x), jnp.inf * one, taken, jnp.int32(0))
    last = jax.lax.while_loop(lambda t: ~t.accepted & (t.number < _TRIALS), attempt, first)
    found = step.point._replace(x=last.x)
    found = found if shortcut is None else select(taken, shortcut, found)
    return found, jnp.where(last.accepted, last.length, 0)
