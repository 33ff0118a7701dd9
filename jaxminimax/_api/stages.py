"""Run a formulation's stages in one loop: the second takes over where the first has failed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._api.recipe import Stage
from jaxminimax._backend.cpu import accelerated, in_any_instance
from jaxminimax._base.compiling import traced_once
from jaxminimax._base.numerics import greatest
from jaxminimax._base.pytree import pytree, select, static
from jaxminimax._base.status import Cause, Status, status_of
from jaxminimax._continuum.continuum import continua
from jaxminimax._driver.continuum import run_on_continua
from jaxminimax._driver.cutting_planes import run_on_rewritten_continua
from jaxminimax._driver.run import run
from jaxminimax._driver.solver import Solver, Task
from jaxminimax._driver.start import with_finite_slope
from jaxminimax._driver.working_set import run_on_working_set
from jaxminimax._measure.optimality import default_tol, farther
from jaxminimax._model.outcome import Outcome
from jaxminimax._model.problem import Point, Problem
from jaxminimax._reformulate.chain import Chain
from jaxminimax._reformulate.kinks import last_step
from jaxminimax._reformulate.lifting import Lifting
from jaxminimax._reformulate.smoothing import Smoothing
from jaxminimax._solvers.relay import ImpatientSQP, Relay
from jaxminimax._verdict.judge import judge

_RESTORED = 100  # tolerances by which the return to the domain may raise the value
_MOST_STEPS = 2**31 - 1
_HEAVY = 1000  # entries of the Jacobian and Hessian from which arithmetic outweighs dispatch


@pytree
class Settings:
    """The options of `solve`. `smoothing` is None for an exact solve."""

    solver: Solver | None
    tol: Any
    max_steps: Any
    smoothing: Any
    history: bool = static()
    history_steps: int | None = static()
    progress: bool = static()


class Search(NamedTuple):
    """What the stages share. `fault` is a cause that ends each before its first step.

    `model_at` gives the model with other points for its continua.
    """

    model: Chain
    model_at: Callable[[Sequence[Array]], Chain]
    smoothing: Smoothing | None
    origin: Array
    warm: Point | None
    settings: Settings
    fault: Array


class Result(NamedTuple):
    """The judged outcome. A fallback may mend one that has `failed`."""

    outcome: Outcome
    failed: Array
    steps_left: Array


def run_stages(search: Search, stages: tuple[Stage, ...], fallbacks: bool) -> Result:
    """Without `fallbacks`, only the first stage is run."""
    problem, endless = search.model.problem(), bool(continua(search.model))
    task, fault = _task(search, problem, sum(stage.steps for stage in stages))
    heavy = endless or problem.n * (problem.n + problem.components.size) >= _HEAVY
    share = jnp.minimum(task.max_steps, stages[0].steps) if stages[1:] else task.max_steps

    def attempt(stage: Stage, steps: Array, fault: Array) -> Outcome:
        part = task._replace(max_steps=steps)
        switch = stage.solver._switch if stage.solver else None
        outcome = accelerated(lambda: _run_stage(search, stage, part, fault), heavy, switch)
        return _judged(search, outcome, task.tol)

    def failed(outcome: Outcome) -> Array:
        # A ray settles a linear problem. Any other may still have a local minimum.
        cause, status = outcome.cause, status_of(outcome.cause)
        ray = (cause == Cause.UNBOUNDED) & (problem.linear and not endless)
        invalid = (status == Status.INVALID_INPUT) & (cause != Cause.WRONG_SIGN)
        return ~((cause == Cause.SOLVED) | ray | invalid | (cause == Cause.NON_FINITE_INPUT))

    if not (fallbacks and stages[1:]):
        outcome = attempt(stages[0], share, fault)
        return Result(outcome, failed(outcome), outcome.steps < task.max_steps)

    def turn(second: Array, steps: Array, fault: Array) -> Outcome:
        if isinstance(stages[0].solver, ImpatientSQP) and not stages[0].working_set:
            return attempt(Stage(Relay(second=second), stages[1].steps), steps, fault)
        return jax.lax.cond(
            second,
            lambda: attempt(stages[1], steps, fault),
            lambda: attempt(stages[0], steps, fault),
        )

    # The number of the turn is the same for a whole batch, so only one method runs at a time.
    def advance(carry: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        number, needed, last = carry
        steps = jnp.where(number == 0, share, task.max_steps - last.steps)
        found = turn(number > 0, steps, jnp.where(needed, fault, int(Cause.INVALID_PARAMETER)))
        found = found._replace(steps=last.steps + found.steps)
        kept = select(needed, last._replace(steps=found.steps, cause=found.cause), last)
        found = select(needed & ~((number > 0) & _ended_higher(found, last)), found, kept)
        return number + 1, failed(found) & (found.steps < task.max_steps), found

    turn, blank = traced_once(turn, jnp.bool_(False), share, fault)
    start = jnp.int32(0), jnp.bool_(True), blank
    outcome = jax.lax.while_loop(lambda c: (c[0] < 2) & in_any_instance(c[1]), advance, start)[2]
    return Result(outcome, failed(outcome), outcome.steps < task.max_steps)


def _ended_higher(second: Outcome, first: Outcome) -> Array:
    """Whether both stages gave up, and the first at the better point."""
    statuses = status_of(jnp.stack([first.cause, second.cause]))
    gave_up = jnp.all((statuses == Status.MAX_STEPS) | (statuses == Status.STALLED))
    return gave_up & (first.value < second.value) & (first.violation <= second.violation)


def _task(search: Search, problem: Problem, default_steps: int) -> tuple[Task, Array]:
    """The task on the model's problem, and the fault in the input if there is one."""
    _, _, smoothing, origin, warm, settings, given = search
    dtype, limit = problem.dtype, settings.max_steps
    if warm is not None:
        warm = select(jnp.all(jnp.isfinite(jnp.concatenate(warm))), warm, problem.point_at(origin))
    x0 = origin if warm is None else warm.x
    tol = jnp.asarray(default_tol(dtype) if settings.tol is None else settings.tol, dtype)
    if limit is not None:
        limit = jnp.minimum(limit, min(jnp.iinfo(jnp.result_type(limit)).max, _MOST_STEPS))

    valid = (tol >= 0) & (smoothing is None or smoothing.smoothing > 0)
    valid &= settings.solver is None or settings.solver._valid()
    fault = jnp.where(valid, problem.domain.fault(), int(Cause.INVALID_PARAMETER))
    fault = jnp.where(given == Cause.RUNNING, fault, given)
    fault = jnp.where(jnp.all(jnp.isfinite(x0)), fault, int(Cause.NON_FINITE_INPUT))
    barrier = smoothing.smoothing if smoothing and smoothing.barriers else None
    steps = jnp.int32(default_steps if limit is None else limit)
    return Task(problem, with_finite_slope(problem, x0), warm, origin, tol, steps, barrier), fault


def _run_stage(search: Search, stage: Stage, task: Task, fault: Array) -> Outcome:
    """A point on the barriers of a smoothing is left lifted."""
    settings, problem, domain = search.settings, task.problem, task.problem.domain
    solver = stage.solver or settings.solver
    assert solver is not None
    lifting = Lifting() if solver._is_newton else None
    chain = Chain(search.model, (search.smoothing if task.smoothing is None else None, lifting))
    x0 = domain.project(task.x0) if lifting and domain.projects_directly else task.x0
    lifted = task._replace(x0=x0, warm=task.warm and task.warm._replace(x=x0)).through(*chain.steps)
    steps = stage.steps if settings.history_steps is None else settings.history_steps
    watching = (steps + 1 if settings.history else None, settings.progress)
    if getattr(search.model.steps[-1], "sampled", False):

        def rewritten(points: Sequence[Array]) -> Chain:
            model = search.model_at(points)
            return Chain(Chain(model.source, model.steps[:-1]), (model.steps[-1], lifting))

        first = [part.points for part in continua(search.model)]
        outcome = run_on_rewritten_continua(solver, lifted, rewritten, first, fault, *watching)
    elif continua(search.model):
        outcome = run_on_continua(solver, lifted, chain, fault, *watching)
    elif stage.working_set:
        outcome = run_on_working_set(solver, lifted, fault)
    else:
        outcome = run(solver, lifted, fault, *watching)
    if task.smoothing is not None:
        return outcome
    point = chain.back(outcome.point)
    if lifting and not (domain.boxed or domain.whole):
        # What is left of the rows' violation is removed, unless that would spoil the value.
        x, converged = domain.restore(point.x), outcome.cause == Cause.CONVERGED
        problem = search.model_at(outcome.points).problem() if outcome.points else problem
        rise = greatest(problem.components(x)) - outcome.value
        allowed = jnp.where(converged, _RESTORED * task.tol * outcome.scale, jnp.inf)
        point = point._replace(x=jnp.where((rise <= allowed) & (rise < jnp.inf), x, point.x))
    return outcome._replace(point=point)


def _judged(search: Search, outcome: Outcome, tol: Array) -> Outcome:
    point = outcome.point
    kinks, own = last_step(search.model_at(outcome.points) if outcome.points else search.model)
    if search.smoothing is not None:  # its point lies above the kinks by design
        return judge(own, None, point, outcome, search.origin, tol)
    origin = farther(point.x, search.origin, outcome.excursion[: point.x.size])
    return judge(own, kinks, point, outcome, origin, tol)
