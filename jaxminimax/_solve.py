"""The front door: check and flatten the input, run a solver, unflatten the result."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._certificate import lower_bound
from jaxminimax._layout import check_real
from jaxminimax._lifting import lift, lift_point, lower_point
from jaxminimax._loop import Outcome, run
from jaxminimax._optimality import default_tol
from jaxminimax._problem import Point, Problem
from jaxminimax._pytree import concrete, select
from jaxminimax._sets.base import Set
from jaxminimax._solution import History, Solution
from jaxminimax._solvers.base import Solver, Task
from jaxminimax._solvers.choice import choose
from jaxminimax._statement import Statement, state
from jaxminimax._status import Cause

Functions = Callable[..., Any] | Sequence[Callable[..., Any]]


def solve(
    fun: Functions,
    x0: Any,
    args: Any = (),
    *,
    domain: Set | None = None,
    ineq: Functions | None = None,
    eq: Functions | None = None,
    absolute: bool = False,
    solver: Solver | None = None,
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise the largest of the components that `fun` returns.

    Convex problems are solved globally, smooth nonconvex ones locally. The call works under
    `jit`, `vmap`, `scan` and every mode of differentiation. A failed solve returns a status; only
    what is wrong at trace time raises.

    Args:
        fun: `fun(x, *args)` gives the components: a scalar, an array or a pytree of arrays. It
            may be a list of such functions. A component equal to `-inf` is padding.
        x0: the starting point, feasible or not: any pytree of real numbers and arrays.
        args: a tuple of further arguments for `fun`, `ineq` and `eq`. A lone value is wrapped.
        domain: a set from `jm.sets` that x must lie in.
        ineq: `ineq(x, *args) <= 0`, in any of the forms of `fun`.
        eq: `eq(x, *args) == 0`, likewise.
        absolute: minimise the largest magnitude of the components.
        solver: the method; by default chosen from the shapes.
        tol: the residual at which the point is solved: 1e-9 in float64 and 1e-5 in float32.
        max_steps: the step limit; by default the solver's own.
        warm_start: an earlier `Solution` of the same shapes, to start from in place of `x0`.
        smoothing: if positive, solve the logarithmic barrier problem with this parameter, in the
            components' units. Its solution is smooth in the data, also at vertices.
        history: record the value, the residual and the solver's figures at every step.
        progress: print the steps as they are taken.

    Returns:
        A `Solution`.

    Example:
        >>> import jax.numpy as jnp, jaxminimax as jm
        >>> sol = jm.solve(lambda x, a: (x - a) ** 2, 5.0, jnp.array([0.0, 2.0]))
        >>> print(f"{sol.x:.3f} {sol.value:.3f} {sol.success}")
        1.000 1.000 True
    """
    statement = state((fun, ineq, eq), x0, args, domain, absolute)
    if not isinstance(solver, Solver | None):
        raise TypeError(
            f"solver must be a solver instance such as jm.InteriorPoint(), not {solver!r:.60}."
        )
    if not isinstance(warm_start, Solution | None):
        raise TypeError(
            f"warm_start must be an earlier Solution, not a {type(warm_start).__name__}. "
            "Pass a starting point as x0."
        )
    for name, setting in (("tol", tol), ("max_steps", max_steps), ("smoothing", smoothing)):
        _check_setting(name, setting)
    if history and isinstance(max_steps, jax.core.Tracer):
        raise TypeError("history=True needs max_steps as a Python integer, to size its arrays.")
    smooth = None if concrete(smoothing) == 0 else smoothing
    length = operator.index(max_steps) if history and max_steps is not None else None
    return _solve(
        statement,
        x0,
        solver,
        tol,
        max_steps,
        warm_start,
        smooth,
        bool(history),
        length,
        bool(progress),
    )


def _check_setting(name: str, value: Any) -> None:
    if value is None:
        return
    check_real(value, name)
    if np.ndim(value) or isinstance(value, list | tuple):
        raise ValueError(f"{name} must be a scalar. To batch it, use jax.vmap.")
    if name == "max_steps" and not jnp.issubdtype(jax.typeof(value).dtype, jnp.integer):
        raise TypeError(f"max_steps must be an integer, not {value!r}.")
    known = concrete(value)
    if known is not None and not 0 <= known < np.inf:
        raise ValueError(f"{name} must be finite and not negative, but it is {value}.")


@functools.partial(jax.jit, static_argnames=("history", "length", "progress"))
def _solve(
    statement: Statement,
    x0: Any,
    solver: Solver | None,
    tol: Any,
    max_steps: Any,
    warm_start: Solution | None,
    smoothing: Any,
    history: bool,
    length: int | None,
    progress: bool,
) -> Solution:
    with jax.default_matmul_precision("highest"):  # a GPU would round float32 products to TF32
        origin = statement.variables.flatten(x0)
        warm = None if warm_start is None else statement.flatten(warm_start)
        # The iterations are never differentiated: derivatives come from the solution alone.
        fixed, origin, solver, tol, warm = jax.lax.stop_gradient(
            (statement, origin, solver, tol, warm)
        )
        problem = fixed.problem()
        solver = choose(problem) if solver is None else solver
        solver._check(problem)
        task = Task(
            problem,
            origin,
            warm,
            origin,
            jnp.asarray(default_tol(problem.dtype) if tol is None else tol, problem.dtype),
            jnp.int32(solver._default_steps if max_steps is None else max_steps),
        )
        points = 1 + (solver._default_steps if length is None else length) if history else None
        outcome = _run(solver, task, points, progress)
        bound = lower_bound(problem, outcome.point, solver._strong_convexity(), statement.absolute)
        components = problem.components(outcome.point.x)
        return Solution(
            **statement.unflatten(outcome.point, components),
            value=jnp.max(components),
            residual=outcome.residual,
            lower_bound=bound,
            status=outcome.cause % 10,
            steps=outcome.steps,
            history=None if outcome.history is None else History(outcome.history),
            _cause=outcome.cause,
        )


def _run(solver: Solver, task: Task, history: int | None, progress: bool) -> Outcome:
    problem: Problem = task.problem
    warm: Point | None = task.warm
    if warm is not None:
        usable = jnp.all(jnp.isfinite(jnp.concatenate(warm)))
        warm = select(usable, warm, problem.point_at(task.x0))
        task = task._replace(x0=warm.x, warm=warm)
    fault = jnp.where(
        solver._valid() & (task.tol >= 0),
        problem.domain.fault(),
        jnp.int32(Cause.INVALID_PARAMETER),
    )
    fault = jnp.where(jnp.all(jnp.isfinite(task.x0)), fault, jnp.int32(Cause.NON_FINITE_INPUT))
    if not solver._uses_barriers:
        return run(solver, task, fault, history, progress)
    domain = problem.domain
    x0 = domain.project(task.x0) if domain.projects_directly else task.x0
    lifted = task._replace(
        problem=lift(problem),
        x0=domain.lift(x0),
        warm=None if warm is None else lift_point(problem, warm._replace(x=x0)),
        origin=domain.lift(task.origin),
    )
    outcome = run(solver, lifted, fault, history, progress)
    return outcome._replace(point=lower_point(problem, outcome.point))
