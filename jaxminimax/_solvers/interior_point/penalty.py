"""Adapt the weight rho of the constraints' exact penalty, and the units of its rows."""

import jax.numpy as jnp
from jax import Array

from jaxminimax._numerics import positive_or, ratio
from jaxminimax._optimality import Assessment
from jaxminimax._problem import Problem, unpadded
from jaxminimax._pytree import select
from jaxminimax._solvers.interior_point.blocks import MaxBlock, Pair, centred
from jaxminimax._solvers.interior_point.state import Linearization, Penalty, penalty_rows

_GROWTH = 10.0
_DECAY = 0.25
_EXCESS = 100.0  # a penalty this far above what the gradients suggest only hurts conditioning
_SETTLED = 0.3  # the gap, over the penalty term, below which the level is not the barrier's doing


def adapt(
    penalty: Penalty,
    block: MaxBlock,
    predicted: Pair,
    pairs: list[Pair],
    unmet: Array,
    drifting: Array,
    gap: Array,
    fall: Array,
    pull: Array,
    lengths: Array,
) -> tuple[Penalty, list[Pair]]:
    """The penalty and the constraints' pair for the next step.

    Args:
        penalty: the present penalty.
        block: the constraints' block before the step.
        predicted: its changes in the predictor.
        pair: its slacks and multipliers after the step.
        unmet: whether the constraints were violated.
        gap: the duality gap after the step.
        fall: how much the step lowered the barrier function.
        pull: the magnitude of the objective's gradient.
        lengths: the variables' natural sizes.
    """
    level, before = pairs[1].slack[-1], block.pair.slack[-1]  # the zero row's slack is the level u
    lax = (predicted.slack[-1] > -before / 2) & (gap < _SETTLED * penalty.weight * level)
    escaping = (level > before) & (fall > _GROWTH * gap)
    grow = (unmet & lax) | (drifting & escaping)

    # A start far away leaves a penalty that suited the gradients there. Once lowering it has
    # proved a mistake, it stays.
    norms = jnp.linalg.norm((block.centred + block.mean[None]) * lengths[None], axis=1)
    weakest = jnp.min(positive_or(norms, jnp.inf))
    needed = positive_or(jnp.linalg.norm(pull * lengths) / weakest, jnp.inf)
    lower = ~grow & ~penalty.final & (penalty.weight > _EXCESS * needed)
    lower &= predicted.slack[-1] < -0.9 * before
    factor = jnp.where(grow, _GROWTH, jnp.where(lower, _DECAY, 1)).astype(gap.dtype)
    penalty = penalty._replace(
        weight=factor * penalty.weight,
        lowered=penalty.lowered | lower,
        final=penalty.final | (grow & penalty.lowered),
    )
    # Raising the penalty is like shrinking the objective: every product grows alike.
    rise = jnp.maximum(factor, 1)
    slack, weights = pairs[0]
    components = Pair(slack + jnp.where(weights > 0, (rise - 1) * (slack @ weights), 0), weights)
    return penalty, [components, *(Pair(s, z * rise) for s, z in pairs[1:])]


def restate(
    problem: Problem, penalty: Penalty, pair: Pair, local: Linearization, now: Assessment
) -> tuple[Penalty, Pair]:
    """Once infeasibility is proved, go on in the user's own units, to the least violation."""
    _, g, h = local.values
    units = jnp.ones_like(penalty.units)
    rows = penalty_rows(g, h, units)
    weight = penalty.weight * ratio(pair.slack[-1], now.violation, 1)
    fresh = centred(rows, unpadded(rows, 0 * pair.multiplier), weight * now.violation, weight)
    restated = penalty._replace(units=units, weight=weight, final=jnp.bool_(True))
    needed = now.conflict & jnp.any(penalty.units != 1)
    return select(needed, (restated, fresh), (penalty, pair))
