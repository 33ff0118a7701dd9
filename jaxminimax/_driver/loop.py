"""The one loop: it steps a solver, measures each point, and keeps the best."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.compiling import repeated
from jaxminimax._base.pytree import select
from jaxminimax._base.status import Cause
from jaxminimax._driver import monitor
from jaxminimax._driver.progress import show_step
from jaxminimax._driver.solver import Solver, Task
from jaxminimax._measure.evidence import trimmed
from jaxminimax._measure.optimality import Assessment, assess, farther, reduced_tol
from jaxminimax._model.outcome import Outcome
from jaxminimax._verdict.decrement import gradient_exceeds_rounding, newton_decrement

_PATH_LIMIT = 16  # the history holds x for up to this many variables
_BLUR = 100  # tolerances within which a difference in value may be the measure's own
_SPARE = 10  # the factor by which a violation should clear the tolerance
_NEAR, _FEASIBLE, _INFEASIBLE = range(3)  # the tiers of points, best first


class _Rank(NamedTuple):
    """Points are ordered by value where that differs clearly, else by tier and then score."""

    tier: Array
    score: Array


class _Conditioning(NamedTuple):
    """What the Newton decrement has shown.

    Attributes:
        poor: whether it has ever been the largest error.
        decrement: the last one since then.
        due: the step at which to compute it again. The wait matches its cost.
    """

    poor: Array
    decrement: Array
    due: Array


class _Carry(NamedTuple):
    state: Any
    watch: monitor.Watch
    rank: _Rank
    conditioning: _Conditioning
    outcome: Outcome


def iterate(
    solver: Solver, task: Task, fault: Array | int, history: int | None, progress: bool
) -> Outcome:
    """Step until the measure is within the tolerance, or cannot get there."""
    task = solver._prepare(task)
    problem, form = task.problem, task.form
    almost = reduced_tol(task.tol)

    def examine(carry: _Carry, steps: Array) -> tuple[Any, ...]:
        report = solver._report(task, carry.state)
        stagnant = monitor.stagnant(carry.watch, solver)
        origin = farther(report.evidence.point.x, task.origin, carry.outcome.excursion)
        evidence = trimmed(problem, report.evidence, origin, task.tol, stagnant)
        now = assess(problem, evidence, origin, task.tol, stagnant, task.smoothing)

        # The decrement costs a linear solve, so it waits until it can decide something.
        known, near = carry.conditioning, now.residual <= jnp.where(stagnant, almost, task.tol)
        wanted = known.poor | (near & gradient_exceeds_rounding(problem, evidence, now))
        if form is None:  # it then costs many steps, so it also waits while the solver has doubts
            waits = wanted & report.suspect & ~known.poor & (steps < task.max_steps)
            waits &= now.residual <= task.tol
            wanted &= ~waits
        given = problem, form, evidence, now, carry.outcome.value, task.origin, task.tol
        decrement, products = jax.lax.cond(
            wanted & (steps >= known.due),
            lambda: tuple(newton_decrement(*given)),
            lambda: (known.decrement, known.due - steps),
        )
        poor = known.poor | (decrement > jnp.maximum(now.residual, task.tol))
        due = jnp.where(poor & (decrement > task.tol), steps + products, 0)
        # Once it has failed it must hold twice running, since rounding can let it hold by chance.
        now = now._replace(residual=jnp.fmax(now.residual, jnp.fmax(decrement, known.decrement)))

        # A point whose decrement has had to wait can never be returned as solved.
        measured = now.residual if form is not None else jnp.where(waits, 1, now.residual)
        figures = {name: getattr(now, name) for name in ("value", "residual", "violation")}
        if problem.n <= _PATH_LIMIT:
            figures["x"] = report.evidence.point.x
        known = _Conditioning(poor, jnp.where(poor, decrement, 0), due)
        return report, evidence.point, now, known, measured, figures | (report.figures or {})

    def body(carry: _Carry) -> _Carry:
        best, steps = carry.outcome, carry.outcome.steps + 1
        report, point, now, conditioning, measured, figures = examine(carry, steps)
        drowned = _is_drowned(point.x, now, best, problem.eps)
        measured = jnp.where(drowned, 1, measured)
        watch = monitor.update(carry.watch, task, report, now, steps)
        rank = _rank(now._replace(residual=measured), task.tol, almost)
        excess = now.value - best.value
        margin = 2 * almost * jnp.minimum(now.scale, best.scale)
        comparable = (jnp.maximum(rank.tier, carry.rank.tier) < _INFEASIBLE) & (margin > 0)
        differs = comparable & (jnp.abs(excess) > margin)
        # A point that is resolved too coarsely to tell it from a much better one proves nothing.
        doubtful = (report.suspect | drowned) | (
            differs & (excess > 0) & (excess < _BLUR * task.tol * now.scale)
        )
        travel = jnp.minimum(jnp.abs(point.x - task.origin), 1)
        if problem.constrained:
            # A violation near the tolerance that falls fast is worth another step.
            falling = (_SPARE * now.violation < carry.watch.violation) & (steps > 0)
            doubtful |= falling & (_SPARE * now.infeasibility > task.tol)
            # A stiff variable that is only beginning to move may yet resolve a conflict.
            waking = jnp.any(travel > 2 * best.excursion)
            report = report._replace(unsettled=report.unsettled | waking)
        report = report._replace(suspect=doubtful)
        cause = monitor.reason_to_stop(watch, solver, task, report, now, steps)
        cause = jnp.where(fault == Cause.RUNNING, cause, fault)

        same = rank.tier == carry.rank.tier
        better = (rank.tier < carry.rank.tier) | (same & (rank.score <= carry.rank.score))
        better = jnp.where(differs, excess < 0, better)
        better |= conditioning.poor & ~carry.conditioning.poor  # earlier residuals were too low
        better = (better & jnp.isfinite(now.value)) | (steps == 0) | _is_proof(cause)
        rank, kept = select(
            better | solver._returns_last(),
            (rank, (point, now.value, now.violation, measured, now.scale)),
            (carry.rank, best[:5]),
        )

        record = best.history
        if record is not None:
            record = {k: v.at[steps].set(figures[k].astype(v.dtype)) for k, v in record.items()}
        if progress:
            show_step(steps, now, cause)
        state = jax.lax.cond(
            cause == Cause.RUNNING,
            lambda: solver._step(task, carry.state, report, now),
            lambda: carry.state,
        )
        excursion = jnp.fmax(best.excursion, travel)
        outcome = Outcome._make((*kept, cause, steps, excursion, record, ()))
        return _Carry(state, watch, rank, conditioning, outcome)

    outcome = Outcome.before(problem.point_at(task.x0))._replace(steps=jnp.int32(-1))
    worst = _Rank(jnp.int32(_INFEASIBLE), outcome.value)
    unknown = _Conditioning(jnp.bool_(False), jnp.zeros_like(outcome.value), jnp.int32(0))
    carry = _Carry(solver._init(task), monitor.start(task), worst, unknown, outcome)
    if history is not None:
        shapes = jax.eval_shape(lambda: examine(carry, outcome.steps)[-1])
        blank = {
            k: jnp.full((history, *v.shape), jnp.nan, problem.dtype) for k, v in shapes.items()
        }
        carry = carry._replace(outcome=outcome._replace(history=blank))
    carry = repeated(lambda c: c.outcome.cause == Cause.RUNNING, body, carry)
    return carry.outcome._replace(cause=_diagnosis(solver, task, carry))


def _diagnosis(solver: Solver, task: Task, last: _Carry) -> Array:
    """The cause, or a more telling one if the steps have stalled or run out."""
    outcome, problem, poor = last.outcome, task.problem, last.conditioning.poor
    stalled, limited = outcome.cause == Cause.STALLED, outcome.cause == Cause.MAX_STEPS
    findings = [
        (stalled & poor, Cause.ILL_CONDITIONED),
        (limited & poor, Cause.MAX_STEPS_ILL_CONDITIONED),
        # The best point may be one that the solver would have liked to improve on.
        ((stalled | limited) & (outcome.residual <= task.tol), Cause.CONVERGED),
    ]
    if solver._is_newton and problem.linear and problem.constrained:
        ray = jax.lax.cond(
            stalled | limited,
            lambda: monitor.on_a_ray(last.watch, task, outcome.point.x),
            lambda: jnp.bool_(False),
        )
        findings.insert(2, (ray, Cause.UNBOUNDED))
    return monitor.last_finding(findings, outcome.cause)


def _is_drowned(x: Array, now: Assessment, best: Outcome, eps: float) -> Array:
    """Whether variables have run off, for no gain, until their rounding would excuse any error."""
    far = eps**0.5 * jnp.max(jnp.abs(x)) > 1 + jnp.max(jnp.abs(best.point.x))
    level = 2 * jnp.abs(now.value - best.value) < jnp.abs(best.value)
    return far & level & (now.noise > jnp.abs(now.value))


def _rank(now: Assessment, tol: Array, almost: Array) -> _Rank:
    near, feasible = now.residual <= almost, now.infeasibility <= tol
    tier = jnp.where(near, _NEAR, jnp.where(feasible, _FEASIBLE, _INFEASIBLE)).astype(jnp.int32)
    return _Rank(tier, jnp.where(near, now.residual, jnp.where(feasible, now.value, now.violation)))


def _is_proof(cause: Array) -> Array:
    """Whether the cause is a statement about the current point, which must then be returned."""
    return (cause == Cause.CONVERGED) | (cause == Cause.INFEASIBLE) | (cause == Cause.UNBOUNDED)
