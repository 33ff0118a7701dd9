"""The line search on the barrier function, with second-order corrections."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._solvers.interior_point.blocks import MaxBlock, Pair
from jaxminimax._solvers.interior_point.newton import System

_ARMIJO = 1e-4
_TRIALS = 40


class Trial(NamedTuple):
    """A trial point, and how to form the next one if it is rejected."""

    x: Array
    pairs: tuple[Pair, ...]
    length: Array
    fall: Array
    accepted: Array
    count: Array
    limit: Array
    errors: tuple[Array, ...]


def search(
    system: System,
    x: Array,
    evaluate: Callable[[Array], tuple[Array, Sequence[Array]]],
    targets: Sequence[Array],
    corrections: Sequence[Array],
    push: Array,
    boundary: Array,
    noise: Array,
) -> Trial:
    """Find a step that lowers the barrier function.

    The first trial is the predictor-corrector step. Each odd trial repeats the one before it,
    bent to allow for the curvature met there. Each later even trial is a shorter plain Newton
    step, which is sure to descend in the end.

    Args:
        system: the factorised Newton system.
        x: the current point.
        evaluate: a point -> that point within the bounds, and each maximum's rows there.
        targets: by block, the products of slack and multiplier to aim at.
        corrections: by block, Mehrotra's second-order terms.
        push: an addition to the gradient.
        boundary: the fraction of the way to a zero slack or multiplier that a step may go.
        noise: the rounding error of the barrier function.
    """
    blocks = system.blocks
    maxima = [block for block in blocks if isinstance(block, MaxBlock)]

    def attempt(last: Trial) -> Trial:
        bold = last.count < 2
        aims = [t - jnp.where(bold, c, 0) for t, c in zip(targets, corrections, strict=True)]
        direction = system.direction(aims, [*last.errors, 0.0][: len(blocks)], push)
        primal, dual = system.room(direction)
        length = jnp.minimum(last.limit, boundary / primal)
        dual_length = jnp.minimum(1, boundary / dual)
        moved, rows = evaluate(x + length * direction.x)

        change = jnp.zeros_like(length)
        slope = jnp.zeros_like(length)
        pairs, errors = [], []
        for i, (block, step) in enumerate(zip(blocks, direction.pairs, strict=True)):
            slack = block.pair.slack + length * step.slack
            if isinstance(block, MaxBlock):
                slack, rise, error = block.settle(rows[i], slack)
                change += rise
                errors.append(error / length)
            change -= jnp.sum(targets[i] * jnp.log(slack / block.pair.slack))
            pairs.append(Pair(slack, block.pair.multiplier + dual_length * step.multiplier))
        slope = length * direction.descent
        accepted = change <= noise - _ARMIJO * slope
        # Shrink to the minimum of the quadratic through the two ends, and faster if that fails.
        shrink = jnp.clip(slope / (2 * (change + slope)), 0.1, 0.5)
        shrink = jnp.where(change < jnp.inf, shrink, 0.25) / jnp.where(last.count > 10, 10, 1)
        bend = (last.count % 2 == 0) & (change < jnp.inf)
        return Trial(
            moved,
            tuple(pairs),
            length,
            -change,
            accepted,
            last.count + jnp.where(bend | (last.count % 2 == 1), 1, 2).astype(jnp.int32),
            jnp.where(bend, last.limit, shrink * jnp.minimum(length, last.limit)),
            tuple(jnp.where(bend, error, 0) for error in errors),
        )

    one = jnp.ones_like(noise)
    start = Trial(
        x,
        tuple(block.pair for block in blocks),
        one,
        one,
        jnp.bool_(False),
        jnp.int32(0),
        one,
        tuple(jnp.zeros_like(block.values) for block in maxima),
    )
    return jax.lax.while_loop(lambda t: ~t.accepted & (t.count < _TRIALS), attempt, start)
