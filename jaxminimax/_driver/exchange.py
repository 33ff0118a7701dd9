"""The exchange: solve on a few rows, review the point against all of them, swap rows, and repeat.

A pool holds all the rows: those of a large `each`, or the continua of `over`. The rows of a round
are some of the pool's, so the round's problem is a relaxation. Its solution solves the whole
problem if no row of the pool is above it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._backend.cpu import accelerated
from jaxminimax._base.compiling import repeated
from jaxminimax._base.numerics import relative
from jaxminimax._base.pytree import select
from jaxminimax._base.status import Cause, Status, status_of
from jaxminimax._driver.monitor import last_finding
from jaxminimax._driver.run import run
from jaxminimax._driver.solver import Solver, Task
from jaxminimax._model.outcome import Outcome
from jaxminimax._model.problem import Point, Problem
from jaxminimax._rows.quadratic import plus_quadratic

_PROGRESS = 0.7  # a round counts if it cuts one of the errors to this fraction of its least
_CAUTION = 2  # idle rounds after which Newton's model of the pool is set aside
_PATIENCE = 10  # idle rounds after which the exchange has stalled
_WILD = 0.1  # of the scale: a smaller rise of the value is never a reason to go back


class Renewal(NamedTuple):
    """The rows for the next round.

    Attributes:
        held: which rows they are.
        point: the last round's point, with its multipliers carried over to them.
        problem: the problem on them, for a start.
        curvature: what Newton's method adds to the Hessian because rows move with x, if they do.
    """

    held: Any
    point: Point
    problem: Callable[[Array], Problem]
    curvature: Array | None = None


class Review(NamedTuple):
    """A round's point, held against the whole pool.

    Attributes:
        value: the largest component of the pool.
        gap: the complementarity error against that value.
        violation: the largest violation of the pool's constraints.
        drift: the same, relative to the constraints' terms.
        infeasibility: the same, as the optimality measure scales it.
        scale: what that measure divides a gap by.
        renew: chooses the next round's rows, if there is to be one.
        claim: those rows, the point on them and its residual, if the review has measured it.
        fault: `Cause.RUNNING`, or why the review is not to be trusted.
    """

    value: Array
    gap: Array
    violation: Array
    drift: Array
    infeasibility: Array
    scale: Array
    renew: Callable[[], Renewal]
    claim: tuple[Any, Point, Array] | None = None
    fault: Array | None = None


class Pool(Protocol):
    @property
    def sampled(self) -> bool:
        """Whether a review sees only samples of the pool, and more of them if it is thorough."""

    def review(self, held: Any, found: Outcome, cautious: Array, thorough: Array) -> Review:
        """`found` is on the rows `held`. A `cautious` review keeps the binding rows as they are."""


class Limits(NamedTuple):
    rounds: int
    round_steps: Array | int
    round_tol: Array


class _Round(NamedTuple):
    held: Any
    found: Outcome  # on the rows `held`, with the steps and the history of all rounds
    exact: Array  # whether no curvature was added to them
    start: Array  # the x that the round started from
    start_value: Array
    least: Array  # the least errors so far
    idle: Array
    number: Array
    thorough: Array
    cause: Array


def exchange(
    solver: Solver,
    task: Task,
    pool: Pool,
    first: tuple[Any, Point],
    limits: Limits,
    fault: Array,
    history: int | None = None,
    progress: bool = False,
) -> tuple[Any, Outcome]:
    """The last rows held, and the outcome on them. It starts from the `first` rows and point."""
    tol, infinity = task.tol, jnp.array(jnp.inf, task.problem.dtype)

    def body(last: _Round) -> _Round:
        found, cautious, begun = last.found, last.idle >= _CAUTION, last.number > 0
        seen = pool.review(last.held, found, cautious, last.thorough)
        # To the optimality conditions of the round's own rows, the others add only a gap and a
        # violation. The review's claim is a second certificate, which may be the better one.
        rise = relative(jnp.maximum(seen.value - last.found.value, 0), seen.scale)
        shortfall = jnp.maximum(found.residual + rise, seen.infeasibility)
        held, point, residual = last.held, found.point, jnp.where(last.exact, shortfall, jnp.inf)
        if seen.claim is not None:
            claimed = jnp.maximum(found.residual, seen.claim[2])
            stays = (residual <= tol) & ~(claimed <= tol)
            held, point = select(stays, (held, point), seen.claim[:2])
            residual = jnp.fmin(residual, claimed)
        if found.history is not None:
            figures = {"value": seen.value, "violation": seen.violation, "residual": residual}
            known = {k: found.history[k].at[found.steps].set(v) for k, v in figures.items()}
            found = found._replace(history=found.history | known)

        errors = jnp.stack([seen.gap, seen.violation, shortfall])
        # Once the shortfall has been within the tolerance, what still changes is rounding.
        improved = (errors < _PROGRESS * last.least) & begun & (last.least[-1] > tol)
        idle = jnp.where(jnp.any(improved), 0, last.idle + begun)
        spent = (idle >= _PATIENCE) | (last.number >= limits.rounds)
        cause = _reason_to_stop(task, last, seen, residual, spent)

        def go_on() -> _Round:
            nearest = jnp.where(begun, shortfall, seen.claim[2]) if seen.claim else shortfall
            return solve(last._replace(found=found), seen, cautious)._replace(
                least=jnp.where(improved, errors, last.least),
                idle=idle,
                thorough=last.thorough | (nearest**2 <= tol),  # the next round may be the last
            )

        def finish() -> _Round:
            outcome = found._replace(
                point=point, value=seen.value, violation=seen.violation, residual=residual
            )
            ended = last._replace(held=held, found=outcome, cause=cause)
            if not pool.sampled:
                return ended
            # No verdict rests on a quick review.
            return select(last.thorough, ended, last._replace(thorough=jnp.bool_(True)))

        return jax.lax.cond(cause == Cause.RUNNING, go_on, finish)

    def solve(last: _Round, seen: Review, cautious: Array) -> _Round:
        renewal, useful = seen.renew(), _useful(task, last, seen)
        start = renewal.point._replace(x=jnp.where(useful, renewal.point.x, last.start))
        start = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), start)
        problem, exact = renewal.problem(start.x), jnp.bool_(True)
        if renewal.curvature is not None:
            wanted = useful & ~cautious & jnp.all(jnp.isfinite(renewal.curvature))
            curvature = jnp.where(wanted, renewal.curvature, 0)
            components, exact = (
                plus_quadratic(problem.components, curvature, start.x),
                jnp.all(curvature == 0),
            )
            problem = dataclasses.replace(problem, components=components)
        steps = jnp.minimum(limits.round_steps, task.max_steps - last.found.steps)
        part = task._replace(
            problem=problem, x0=start.x, warm=start, tol=limits.round_tol, max_steps=steps
        )
        attempt = functools.partial(run, solver, part, history=history, progress=progress)
        outcome = accelerated(attempt, heavy=False, switch=solver._switch)
        return last._replace(
            held=renewal.held,
            found=_continued(last.found, outcome),
            exact=exact,
            start=start.x,
            start_value=jnp.where(useful, seen.value, last.start_value),
            number=last.number + 1,
        )

    held, point = first
    before = Outcome.before(point)
    if history is not None:
        shapes = jax.eval_shape(lambda: run(solver, task, history=history).history)
        before = before._replace(history=jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), shapes))
    zero, false = jnp.int32(0), jnp.bool_(False)
    initial = _Round(
        held=held,
        found=before,
        exact=false,
        start=point.x,
        start_value=infinity,
        least=jnp.full(3, infinity),
        idle=zero,
        number=zero,
        thorough=false,
        cause=jnp.int32(fault),
    )
    last = repeated(lambda r: r.cause == Cause.RUNNING, body, initial)
    return last.held, last.found._replace(cause=last.cause)


def _reason_to_stop(task: Task, last: _Round, seen: Review, residual: Array, spent: Array) -> Array:
    """Why the exchange ends, or `Cause.RUNNING`."""
    inner, eps, running = last.found.cause, task.problem.eps, jnp.int32(Cause.RUNNING)
    level = last.found.value
    falls = seen.value - level <= (last.start_value - level) * (1 - eps**0.25)
    findings = [
        (spent, jnp.where(inner == Cause.ILL_CONDITIONED, inner, int(Cause.STALLED))),
        (last.found.steps >= task.max_steps, Cause.MAX_STEPS),
        # What makes a relaxation infeasible or undefined does so to the whole.
        ((inner == Cause.INFEASIBLE) | (status_of(inner) >= Status.NON_FINITE), inner),
        ((inner == Cause.UNBOUNDED) & falls & (seen.drift <= eps**0.5), inner),
        ((inner == Cause.CONVERGED) & (residual <= task.tol), inner),
        (last.number == 0, running),
    ]
    cause = last_finding(findings, running)
    if seen.fault is None:
        return cause
    # A search may fail on the way, as long as the last one does not.
    passing = (seen.fault == Cause.SEARCH_FAILED) & (cause == Cause.RUNNING)
    return jnp.where((seen.fault == Cause.RUNNING) | passing, cause, seen.fault)


def _useful(task: Task, last: _Round, seen: Review) -> Array:
    """Whether to go on from the round's point. Otherwise it only shows which rows to add.

    Too few rows may leave the value unbounded, or let a pole of the model pass between them.
    """
    useful = (status_of(last.found.cause) <= Status.STALLED) & (seen.value < jnp.inf)
    if task.problem.components.degree > 2:
        excess, promise = (
            seen.value - last.found.value,
            jnp.abs(last.start_value - last.found.value),
        )
        useful &= excess <= jnp.maximum(2 * promise, _WILD * last.found.scale)
    return useful | (last.number == 0)


def _continued(before: Outcome, after: Outcome) -> Outcome:
    """`after`, counted and recorded from where `before` ended."""

    def appended(old: Array, new: Array) -> Array:
        later = jnp.arange(len(old)).reshape(-1, *[1] * (old.ndim - 1)) >= before.steps
        return jnp.where(later, jnp.roll(new, before.steps, axis=0), old)

    return after._replace(
        steps=before.steps + after.steps,
        excursion=jnp.maximum(before.excursion, after.excursion),
        history=jax.tree.map(appended, before.history, after.history),
    )
