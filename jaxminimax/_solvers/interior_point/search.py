"""The line search on the barrier function, with second-order corrections."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._solvers.interior_point.barrier import Aim, maxima
from jaxminimax._solvers.interior_point.blocks import MaxBlock, Pair
from jaxminimax._solvers.interior_point.newton import System
from jaxminimax._solvers.interior_point.state import Linearization

_ARMIJO = 1e-4
_TRIALS = 50
_BENDS = 5  # second-order corrections of one step


class Trial(NamedTuple):
    """A trial point, and how to form the next one if it is rejected."""

    x: Array
    local: Linearization | None
    pairs: tuple[Pair, ...]
    length: Array
    fall: Array
    accepted: Array
    trials: Array
    limit: Array
    bends: Array
    errors: tuple[Array, ...]


def search(
    system: System,
    x: Array,
    local: Linearization | None,
    evaluate: Callable[[Array], tuple[Array, Linearization | None, Sequence[Array]]],
    plan: Aim,
    push: Array,
    boundary: Array,
    noise: Array,
    credit: Array,
) -> Trial:
    """Find a step that lowers the barrier function.

    The first trial is the predictor-corrector step. A rejected trial is repeated, bent to allow
    for the curvature that it met, for as long as that helps. Then comes a shorter plain Newton
    step, which is sure to descend in the end.

    Args:
        system: the factorised Newton system.
        x: the current point.
        local: the linearisation there, if trials are to carry theirs.
        evaluate: a point -> that point within the bounds, its `local`, and each maximum's rows.
        plan: what the predictor says to aim at.
        push: an addition to the gradient.
        boundary: the fraction of the way to a zero slack or multiplier that a step may go.
        noise: the rounding error of the barrier function.
        credit: how much a full step may raise it, paid for by earlier steps. Along a curved kink
            full steps converge although they rise, and steps that fall are tiny.
    """
    blocks, targets, corrections = list(system.blocks), plan.targets, plan.corrections

    def attempt(last: Trial) -> Trial:
        bold = last.limit == 1
        aims = [t - jnp.where(bold, c, 0) for t, c in zip(targets, corrections, strict=True)]
        allowed: list[Array | float] = [*last.errors, 0.0]
        direction = system.balanced(system.direction(aims, allowed[: len(blocks)], push))
        primal, dual = system.room(direction)
        length = jnp.minimum(last.limit, boundary / primal)
        dual_length = jnp.minimum(1, boundary / dual)
        moved, there, rows = evaluate(x + length * direction.x)

        change = jnp.zeros_like(length)
        pairs, errors = [], []
        for i, (block, step) in enumerate(zip(blocks, direction.pairs, strict=True)):
            slack = block.pair.slack + length * step.slack
            if isinstance(block, MaxBlock):
                slack, rise, error = block.settle(rows[i], slack)
                change += rise
                errors.append(last.errors[i] + error / length)
            change -= jnp.sum(targets[i] * jnp.log(slack / block.pair.slack))
            pairs.append(Pair(slack, block.pair.multiplier + dual_length * step.multiplier))
        slope = length * direction.descent
        accepted = change <= noise + jnp.where(bold, credit, 0) - _ARMIJO * slope
        # Shrink to the minimum of the quadratic through the two ends, and faster if that fails.
        shrink = jnp.clip(slope / (2 * (change + slope)), 0.1, 0.5)
        shrink = jnp.where(change < jnp.inf, shrink, 0.25) / jnp.where(last.limit < 1e-3, 10, 1)
        bend = (change < jnp.where(last.bends == 0, jnp.inf, -last.fall / 2)) & (
            last.bends < _BENDS
        )
        return Trial(
            moved,
            there,
            tuple(pairs),
            length,
            -change,
            accepted,
            last.trials + 1,
            jnp.where(bend, last.limit, shrink * length),
            jnp.where(bend, last.bends + 1, 0),
            tuple(jnp.where(bend, error, 0) for error in errors),
        )

    one = jnp.ones_like(noise)
    start = Trial(
        x,
        local,
        tuple(block.pair for block in blocks),
        one,
        one,
        jnp.bool_(False),
        jnp.int32(0),
        one,
        jnp.int32(0),
        tuple(jnp.zeros_like(block.values) for block in maxima(blocks)),
    )
    return jax.lax.while_loop(lambda t: ~t.accepted & (t.trials < _TRIALS), attempt, start)
