"""One step of the interior-point method."""

import jax.numpy as jnp
from jax import Array

from jaxminimax._base.numerics import ROUNDINGS, irregular, positive_or, ratio
from jaxminimax._driver.solver import Task
from jaxminimax._kkt.form import Form, Linearization, Matrix
from jaxminimax._measure.evidence import Evidence
from jaxminimax._measure.optimality import Assessment
from jaxminimax._solvers.interior_point.barrier import aim, least_slacks
from jaxminimax._solvers.interior_point.blocks import total_gap
from jaxminimax._solvers.interior_point.funnel import steer
from jaxminimax._solvers.interior_point.newton import Newton
from jaxminimax._solvers.interior_point.search import Trial, search
from jaxminimax._solvers.interior_point.state import Pair, State

_FADING = 0.7  # a multiplier that falls to this fraction in one step is on its way to zero
_LAG = 1e-3  # no product of slack and multiplier may fall below this fraction of tau
_CREDIT_KEPT = 0.7  # of past falls, from step to step; below 1, so that the rises have a sum
_CREDIT_LIMIT = 0.01  # of the value's local scale, so that a far start earns no licence
_DECISIVE = 5e-8  # resolving less costs steps, and gains digits of x that few can use
_SHORT_STEP = 0.1  # a step that the line search cuts below this loses the credit, and is damped


def decisive(task: Task) -> Array:
    """The weight, and the relative slack, above which a component clearly has some."""
    return jnp.maximum(2 * task.tol, _DECISIVE)


def advance(
    task: Task,
    form: Form,
    state: State,
    local: Linearization,
    hessian: Matrix,
    evidence: Evidence,
    now: Assessment,
) -> State:
    """Factor the Newton matrix, choose tau, search along the corrector, and adapt the rest."""
    problem, eps = task.problem, task.problem.eps
    newton = Newton(task, form, state, local, hessian, evidence, now)
    plan = aim(task, newton, state.floor, state.sharp, now)

    # At a saddle the gradient is pushed off zero. Later steps amplify the unstable part of that.
    escape = (now.stationarity <= task.tol) & (newton.shift > 0)
    depth = positive_or(jnp.abs(now.value), state.scale)
    if state.funnel is not None:
        depth = jnp.where(state.funnel.restoring, state.scale, depth)
    size = jnp.sqrt(newton.metric * depth)
    push = jnp.where(escape, eps**0.125 * size * irregular(problem.n, problem.dtype), 0)
    noise = now.noise + jnp.where(escape, eps**0.125 * depth, 0)
    # A multiplied-out square, x'Hx - 2b'x + c, rounds as its terms do and not as its value.
    moved = jnp.minimum(jnp.minimum(jnp.abs(state.x - task.origin), jnp.abs(state.x)), 1)
    hidden = ROUNDINGS * eps * jnp.sum(jnp.sqrt(jnp.abs(evidence.curvature)) * moved) ** 2
    credit = jnp.minimum(state.credit, _CREDIT_LIMIT * now.scale) + hidden
    trial = search(form, state, newton, plan, push, noise, credit)

    gap, slacks = total_gap(trial.pairs), least_slacks(newton, plan.floor, now)
    # Where the true weights decay along a chain, dropping the least of them unbalances a variable.
    spoilt = jnp.any(state.fading[0]) & (now.stationarity > 0.5) & (gap < task.tol * now.scale)
    fading = _fading(task, state, trial, slacks, closing=(gap < eps**0.25 * now.scale) & ~spoilt)
    pairs = [
        Pair(
            s,
            z
            if block in newton.matrices
            else jnp.where(block.present, jnp.fmax(z, _LAG * plan.barrier / s), z),
        )
        for (s, z), block in zip(trial.pairs, newton.blocks, strict=True)
    ]

    # Damping as strong as the curvature along the predictor would have halved it.
    halving = ratio(plan.predictor.curvature, jnp.sum(newton.metric * plan.predictor.x**2))
    cut = trial.limit < _SHORT_STEP
    damping = jnp.where(cut, jnp.fmax(10 * state.damping, halving), state.damping / 100)
    after = state._replace(
        x=trial.x,
        local=trial.local,
        pairs=tuple(pairs),
        fading=fading,
        floor=plan.floor,
        sharp=state.sharp | (plan.blind & problem.linear),
        scale=jnp.maximum(jnp.abs(trial.fall) + gap, state.scale / 10),
        damping=jnp.clip(damping, eps, 1 / eps),
        shift=newton.shift,
        escapes=state.escapes + escape.astype(jnp.int32),
        length=trial.length,
        credit=jnp.where(cut, 0, _CREDIT_KEPT * jnp.maximum(state.credit + trial.fall, 0)),
        resolution=decisive(task) * now.scale + 4 * now.noise,
    )
    if newton.rows is None:
        return after
    return steer(task, state, after, newton.rows, trial, evidence, now)


def _fading(
    task: Task, state: State, trial: Trial, slacks: list[Array | float], closing: Array
) -> tuple[Array, ...]:
    """By block, the rows whose multipliers are on their way to zero."""
    closing &= task.smoothing is None
    fading = [
        closing & (new.multiplier < _FADING * old.multiplier) & (new.slack > 4 * least)
        for old, new, least in zip(state.pairs, trial.pairs, slacks, strict=True)
    ]
    for i, _ in enumerate(task.problem.matrices, 1 + bool(state.funnel)):  # each fades as a whole
        old, new = (jnp.trace(pairs[i].multiplier, 0, 1, 2) for pairs in (state.pairs, trial.pairs))
        fading[i] = jnp.broadcast_to(
            (closing & (new < _FADING * old))[:, None, None], fading[i].shape
        )
    weights = trial.pairs[0].multiplier
    # A wide floor hides the slack of a row that has already lost its weight.
    fading[0] |= closing & (weights < task.problem.eps)
    fading[0] &= weights < jnp.max(weights)
    if state.funnel is not None:
        # An equation's multiplier that should be zero ends as rounding error, and never settles.
        old, new = state.pairs[1].multiplier, trial.pairs[1].multiplier
        work = jnp.abs(new) * state.funnel.units
        lost = (work < task.problem.eps * jnp.max(work)) & (jnp.abs(new - old) > jnp.abs(new) / 100)
        fading[1] |= closing & lost & (state.pairs[1].slack == 0)
    return tuple(fading)
