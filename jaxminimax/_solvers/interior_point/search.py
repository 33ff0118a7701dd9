"""The line search on the barrier function and the violation, with second-order corrections."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.pytree import select
from jaxminimax._kkt.form import Form, Linearization
from jaxminimax._solvers.interior_point.barrier import Aim
from jaxminimax._solvers.interior_point.constraints import ConstraintBlock
from jaxminimax._solvers.interior_point.matrices import MatrixBlock
from jaxminimax._solvers.interior_point.newton import Direction, Newton
from jaxminimax._solvers.interior_point.state import Pair, State

_ARMIJO = 1e-4
_BOUNDARY = 0.99  # the least fraction of the way to the boundary that a step may go
_TRIALS = 50
_BENDS = 5  # second-order corrections of one step
_STRIDE = 10.0  # under curved constraints, no variable moves by more than this times its size
_LANDED = 0.1  # unless the constraints demand it, and it leaves this fraction of the violation
_DUAL_LEAD = 1e3  # a jammed step moves their multipliers no more than this much further
_SWITCH = 10.0  # a step that promises this many times the violation's price must keep its promise


class Trial(NamedTuple):
    """A trial point, and how to form the next one if it is rejected."""

    x: Array
    local: Linearization | None
    pairs: tuple[Pair, ...]
    length: Array
    fall: Array
    violation: Array
    leftover: Array
    passes: Array
    diverged: Array
    fell: Array
    accepted: Array
    trials: Array
    limit: Array
    retreat: Array  # the limit that comes once bending has failed
    bends: Array
    errors: tuple[Array, ...]


def search(
    form: Form, state: State, newton: Newton, plan: Aim, push: Array, noise: Array, credit: Array
) -> Trial:
    """Find a step that lowers the barrier function or the violation, or else stand still.

    The first trial is the predictor-corrector step. A rejected trial is repeated, bent to allow
    for the curvature that it met, for as long as that helps. Then comes a shorter plain Newton
    step, which is sure to descend in the end.

    Args:
        newton: the factorised Newton system.
        plan: what the predictor says to aim at.
        push: an addition to the gradient.
        noise: the rounding error of the barrier function.
        credit: how much a full step may raise it, paid for by earlier steps. Along a curved kink
            full steps converge although they rise, and steps that fall are tiny.
    """
    problem, blocks, rows = form.problem, newton.blocks, newton.rows
    matrices = [(i, block) for i, block in enumerate(blocks) if isinstance(block, MatrixBlock)]
    curved = 1 + bool(rows) + len(matrices)  # all blocks but the bounds
    targets, corrections = plan.targets, plan.corrections
    boundary = 1 - jnp.clip(plan.centring, problem.eps**0.5, 1 - _BOUNDARY)

    def attempt(last: Trial) -> Trial:
        bold = last.limit == 1
        aims = [t - jnp.where(bold, c, 0) for t, c in zip(targets, corrections, strict=True)]
        allowed: list[Array | float] = [*last.errors, 0.0]
        way = newton.balanced(newton.direction(aims, allowed[: len(blocks)], push, refine=True))
        primal, dual = newton.room(way)
        length = jnp.minimum(last.limit, boundary / jnp.maximum(primal, boundary))
        strides = [boundary / jnp.maximum(dual, boundary)] * len(blocks)
        leap = jnp.bool_(False)
        if rows is not None:
            if not problem.linear:
                reach = jnp.abs(state.x) + rows.funnel.lengths
                stride = _STRIDE / jnp.max(jnp.abs(way.x) / reach)
                leap = (last.trials == 0) & (way.descent < 0) & (stride < length)
                length = jnp.where(leap, length, jnp.minimum(length, stride))
            strides = [jnp.minimum(strides[0], _DUAL_LEAD * length)] * len(blocks)
            strides[1] = jnp.where(rows.present, strides[1], length)
        x = state.x + length * way.x
        x = problem.domain.project(jnp.where(jnp.isfinite(x), x, state.x))
        slacks = [b.pair.slack + length * d.slack for b, d in zip(blocks, way.pairs, strict=True)]
        matrix_errors = [jnp.zeros_like(block.pair.slack) for _, block in matrices]
        if matrices and problem.ineq.degree > 1:
            g = problem.ineq(x)
            for k, (i, matrix) in enumerate(matrices):
                matrix_errors[k] = last.errors[i] + matrix.error(g, slacks[i]) / length
                x = matrix.raised(x, g, slacks[i])
        there = None if state.local is None else form.linearize(x)
        f, g, h = problem.values(x) if there is None else there.values

        slacks[0], change, error = newton.top.settle(f, slacks[0])
        errors, violation = [last.errors[0] + error / length], last.violation
        if rows is not None:
            values = rows.arranged(problem.scalar_rows(g), h)
            slacks[1], violation, error = rows.settle(values, slacks[1], x - state.x)
            errors.append(error / length)
            squares = (violation - rows.violation) * (violation + rows.violation)
            change += rows.funnel.weight / 2 * squares
        pairs = []
        for i, (block, slack) in enumerate(zip(blocks, slacks, strict=True)):
            multiplier = block.pair.multiplier + strides[i] * way.pairs[i].multiplier
            if isinstance(block, MatrixBlock):
                pair, rise = block.settle(g, multiplier, targets[i])
            else:
                growth = jnp.where(block.present, slack / block.pair.slack, 1)
                pair, rise = Pair(slack, multiplier), -jnp.sum(targets[i] * jnp.log(growth))
            pairs.append(pair)
            change += rise

        slope = length * jnp.maximum(way.descent, 0)
        accepted = fell = change <= noise + jnp.where(bold, credit, 0) - _ARMIJO * slope
        bend = change < jnp.where(last.bends == 0, jnp.inf, -last.fall / 2)
        if rows is not None:
            accepted = _admitted(rows, way, length, violation, fell) & (change < jnp.inf)
            bend = (bend & ((last.bends == 0) | ~fell)) | (violation < last.violation / 2)
            bend &= (violation < jnp.inf) & (change < jnp.inf) & ~leap
            accepted &= ~leap | (violation < _LANDED * rows.violation)
        bend &= last.bends < _BENDS
        # Shrink to the minimum of the quadratic through the two ends, and faster if that fails.
        shrink = jnp.clip(slope / (2 * (change + slope)), 0.1, 0.5)
        shrink = jnp.where(fell | (slope == 0), 0.5, shrink)
        shrink = jnp.where(change < jnp.inf, shrink, 0.25) / jnp.where(last.limit < 1e-3, 10, 1)
        retreat = shrink * length
        if rows is not None:  # a bent step may be cut short by the bend alone
            retreat = jnp.where(last.bends == 0, retreat, last.retreat)
        return Trial(
            x=x,
            local=there,
            pairs=tuple(pairs),
            length=length,
            fall=-change,
            violation=violation,
            leftover=way.leftover,
            passes=way.passes,
            diverged=way.diverged,
            fell=fell,
            accepted=accepted,
            trials=last.trials + 1,
            limit=jnp.where(bend | (leap & ~accepted), last.limit, retreat),
            retreat=retreat,
            bends=jnp.where(bend, last.bends + 1, 0),
            errors=tuple(jnp.where(bend, error, 0) for error in errors + matrix_errors),
        )

    zero, false = jnp.zeros_like(noise), jnp.bool_(False)
    standstill = Trial(
        x=state.x,
        local=state.local,
        pairs=state.pairs,
        length=zero,
        fall=zero,
        violation=zero if rows is None else rows.violation,
        leftover=zero,
        passes=zero,
        diverged=false,
        fell=false,
        accepted=false,
        trials=jnp.int32(0),
        limit=zero,
        retreat=zero,
        bends=jnp.int32(0),
        errors=tuple(jnp.zeros_like(pair.slack) for pair in state.pairs[:curved]),
    )
    start = standstill._replace(limit=zero + 1)
    trial = jax.lax.while_loop(lambda t: ~t.accepted & (t.trials < _TRIALS), attempt, start)
    return select(trial.accepted, trial, standstill)


def _admitted(
    rows: ConstraintBlock, way: Direction, length: Array, violation: Array, fell: Array
) -> Array:
    """Whether the trial is within the funnel, and the barrier function `fell` or the violation."""
    price = jnp.abs(rows.pair.multiplier + way.pairs[1].multiplier) @ jnp.abs(rows.residual)
    nearer = violation <= (1 - _ARMIJO * length) * rows.violation
    nearer &= way.descent <= _SWITCH * price
    within = violation <= rows.funnel.width + rows.blur
    return jnp.where(rows.funnel.restoring, fell, (fell | nearer) & within)
