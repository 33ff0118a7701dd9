"""Limit the violation, and set the objective aside when the steps cannot lower it.

A restoration minimises the sum of the squared violations. If that has a positive minimum, the
constraints are refuted, and further rounds lead to their least largest violation: each minimises
the squares of what exceeds a level, and its multipliers show how far the level can be raised.

Each row's violation has a unit that is found at the start. A trial point must lie within the
funnel, and lower the barrier function or the violation. A step that promises a large fall in the
barrier function must deliver it. One that lowers only the violation narrows the funnel halfway to
it. On a nonlinear problem a very long step is cut to ten times each variable's size, unless the
constraints demand it and it removes 90% of the violation. A restoration begins when the steps jam
or the multipliers dwarf the objective, and ends when a tenth of the violation is left.
"""

import jax.numpy as jnp
from jax import Array

from jaxminimax._backend.cpu import where_needed
from jaxminimax._base.numerics import irregular, positive_or, ratio
from jaxminimax._base.status import Cause
from jaxminimax._driver.solver import Report, Task
from jaxminimax._kkt.form import Linearization
from jaxminimax._measure.evidence import Evidence
from jaxminimax._measure.optimality import Assessment
from jaxminimax._model.problem import unpadded
from jaxminimax._solvers.interior_point.blocks import total_gap
from jaxminimax._solvers.interior_point.constraints import ConstraintBlock, Constraints
from jaxminimax._solvers.interior_point.matrices import clear_of_matrices, scalar_part
from jaxminimax._solvers.interior_point.search import Trial
from jaxminimax._solvers.interior_point.start import inside
from jaxminimax._solvers.interior_point.state import State

_JAMMED = 1e-4  # a shorter step starts a restoration at once
_SHORT = 1e-2  # and so do steps that promise to remove less than this part of the violation,
_SHORT_STEPS = 5  # if there are this many in a row
_DWARFED = 1e3  # and multipliers that price the violation at this many times the objective
_RESTORED = 0.1  # a restoration ends at this fraction of the violation, and of its last goal
_CLOSED = 0.01  # the barrier's part in a restoration's penalty, below which it has converged
_APPROACH = 0.99  # of the way to the proved violation; at the whole way, no excess may be left
_ROUND = 20  # steps for which a restoration is trusted to be getting somewhere
_ROUNDS = 8
_PUSH = 0.01  # a restoration begins at most this far inside the bounds


def steer(
    task: Task,
    before: State,
    after: State,
    rows: ConstraintBlock,
    trial: Trial,
    evidence: Evidence,
    now: Assessment,
) -> State:
    """The state `after` a step, with the funnel narrowed and a restoration begun or ended."""
    problem, eps, funnel = task.problem, task.problem.eps, rows.funnel
    restoring, reach = funnel.restoring, jnp.abs(before.x) + funnel.lengths
    promised = trial.length * (1 - ratio(trial.leftover, rows.violation))
    short = jnp.where(restoring | (promised < _SHORT), funnel.short + 1, 0)
    price = jnp.abs(rows.pair.multiplier) @ jnp.abs(rows.residual)
    dwarfed = price > _DWARFED * (funnel.worth + evidence.objective_magnitude @ reach)
    stuck = (trial.length < _JAMMED) | (short >= _SHORT_STEPS) | dwarfed
    unmet = now.infeasibility > task.tol
    enter = ~restoring & stuck & unmet & (now.drift > eps**0.5)
    reached = restoring & (trial.violation <= funnel.goal)
    leave = (reached & ~funnel.refuted) | (restoring & ~unmet)
    openness = ratio(total_gap(before.pairs[1:]), funnel.weight * rows.violation**2, 1)
    proof = (openness <= _CLOSED) & now.conflict & (after.shift == 0)
    converged = proof | (funnel.refuted & (openness <= _CLOSED**4))
    ended = restoring & ~leave & (converged | (funnel.refuted & (reached | (short >= _ROUND))))
    blank = enter | leave | ended

    excess = rows.norm(rows.excess(rows.values))
    goal = _RESTORED * jnp.minimum(excess, positive_or(funnel.goal, jnp.inf))
    rise = jnp.where(converged & funnel.refuted, _APPROACH * _proved(before, rows), 0)
    # Rows that stay soft slow the convergence, and needlessly stiff ones hide weak curvature.
    # Passes that diverge show the rounding of a matrix that is too stiff already.
    soft, slow = trial.leftover > 10 * rows.enough, trial.passes > 1
    firming = jnp.where(soft, jnp.where(trial.diverged, 10, 0.01), jnp.where(slow, 1, 10))
    funnel = funnel._replace(
        softness=jnp.clip(firming * funnel.softness, eps**0.83, eps**0.38),
        width=jnp.where(trial.fell | restoring, funnel.width, (funnel.width + trial.violation) / 2),
        short=jnp.where(blank, 0, short),
        restoring=restoring ^ (enter | leave),
        goal=jnp.where(enter, goal, jnp.where(leave & funnel.refuted, 0, funnel.goal)),
        rounds=jnp.where(leave, 0, funnel.rounds + ended.astype(jnp.int32)),
        level=jnp.where(leave, 0, funnel.level + rise),
    )
    # The nudge leaves a point at which a constraint's gradient vanishes by symmetry.
    size = jnp.where(enter, jnp.minimum(excess, 1), 0)
    x = after.x + eps**0.25 * size * reach * irregular(problem.n, problem.dtype)
    push = jnp.clip(_RESTORED * size, eps**0.5, _PUSH)
    x = inside(problem, x, push, eps**0.25)
    if problem.matrices:
        x = x.at[(own := problem.extras[0].variables.start) :].set(after.x[own:])
        x = where_needed(blank, lambda: clear_of_matrices(problem, x, push), x)
    return after._replace(x=jnp.where(blank, x, after.x), blank=blank, funnel=funnel)


def account(task: Task, state: State, local: Linearization, report: Report) -> Report:
    """The `report`, with what a restoration has to say about going on."""
    if (funnel := state.funnel) is None:
        return report
    rows = Constraints(scalar_part(task.problem, local), funnel)
    largest = jnp.max(rows.values)
    least = largest - _proved(state, rows) <= task.problem.eps**0.4 * (funnel.level + largest)
    return report._replace(
        cause=jnp.where(
            funnel.rounds > _ROUNDS, jnp.int32(Cause.STALLED), jnp.int32(Cause.RUNNING)
        ),
        unsettled=~(funnel.refuted & least),
        busy=funnel.restoring & (funnel.short < _ROUND),
    )


def _proved(state: State, rows: Constraints) -> Array:
    """By how much some row must exceed the level, given that the gradients cancel."""
    forces = state.pairs[1].multiplier
    margin = forces @ unpadded(rows.values, rows.values) - total_gap(state.pairs[2:])
    return jnp.maximum(ratio(margin, jnp.sum(jnp.abs(forces))), 0)
