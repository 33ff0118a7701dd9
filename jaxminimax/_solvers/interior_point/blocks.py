"""The barrier problem's rows, in blocks that each eliminate their own slacks and multipliers.

Every row has a slack s > 0 and a multiplier z > 0. Linearising s z = target gives the new
multiplier as target / s - D ds, with D = z / s, so a block adds one term to the Newton matrix and
one to its right-hand side. An absent row has s = 1 and z = 0.
"""

import jax.numpy as jnp
from jax import Array

from jaxminimax._base.numerics import greatest, ratio
from jaxminimax._kkt.form import Form, Matrix
from jaxminimax._model.problem import unpadded
from jaxminimax._solvers.interior_point.constraints import ConstraintBlock
from jaxminimax._solvers.interior_point.matrices import MatrixBlock
from jaxminimax._solvers.interior_point.state import Pair, ScalarBlock

# Curvature may take up a slack until this fraction of it is left; beyond that the level rises.
_RESERVE = 0.25


class MaxBlock(ScalarBlock):
    """The level t with the rows f_i(x) + s_i = t, whose multipliers sum to 1.

    With t eliminated, the gradients appear less their mean weighted by D.
    """

    def __init__(self, form: Form, values: Array, jacobian: Matrix, pair: Pair) -> None:
        self.present = values > -jnp.inf
        self.values = jnp.where(self.present, values, 0)
        self.pair = pair
        self.nearness = 1 / pair.slack
        self.stiffness = pair.multiplier * self.nearness
        self.centred = form.centred(jacobian, self.stiffness)
        self.typical_slack = 1 / jnp.sum(self.stiffness)

    def diagonal(self) -> Array:
        return self.centred.diagonal()

    def force(self, target: Array, error: Array | float) -> tuple[Array, Array]:
        """The block's gradient in the Newton system, and the offsets of its slacks' changes.

        `error` is the nonlinearity that the step should allow for in each row.
        """
        pull = target * self.nearness + self.stiffness * error
        rise = (jnp.sum(pull) - 1) * self.typical_slack
        return self.gradient(pull - self.stiffness * rise), rise - error

    def respond(self, target: Array, offset: Array, step: Array) -> Pair:
        change = jnp.where(self.present, offset - self.centred.times(step), 0)
        return _with_multiplier(self, target, change)

    def gradient(self, multiplier: Array) -> Array:
        """The block's share of the Lagrangian's gradient."""
        return self.centred.combined(multiplier) + self.centred.mean

    def strain(self, step: Array) -> Array:
        """The change in the multipliers that a further step in x would bring."""
        return self.stiffness * self.centred.times(step)

    def settle(self, values: Array, planned: Array) -> tuple[Array, Array, Array]:
        """Fit the level to the rows' true values after a step that `planned` these slacks.

        Returns the slacks, the change in t, and each row's departure from the mean level.
        """
        present, share = values != -jnp.inf, self.centred.share
        base = jnp.sum(share * self.values)  # taken out first, so that no digits are lost
        values = jnp.where(present, values - base, 0)
        levels = values + planned
        mean = jnp.sum(share * levels)
        level = jnp.maximum(
            mean, greatest(jnp.where(present, values + _RESERVE * planned, -jnp.inf))
        )
        slack = jnp.where(present, jnp.maximum(level - values, _RESERVE * planned), 1)
        before = jnp.sum(share * (self.values - base + self.pair.slack))
        return slack, level - before, jnp.where(present, levels - mean, 0)


class BoundBlock(ScalarBlock):
    """The rows sign * (x - bound) + s = 0, one line of n for each side that the box has."""

    def __init__(self, signs: Array, present: Array, pair: Pair) -> None:
        self.signs, self.present, self.pair = signs, present, pair
        self.nearness = 1 / pair.slack
        self.stiffness = pair.multiplier * self.nearness

    def diagonal(self) -> Array:
        return jnp.sum(self.stiffness, axis=0)

    def force(self, target: Array, error: Array | float) -> tuple[Array, Array]:
        return jnp.sum(self.signs * target * self.nearness, axis=0), jnp.zeros((), target.dtype)

    def respond(self, target: Array, offset: Array, step: Array) -> Pair:
        change = jnp.where(self.present, -self.signs * step[None], 0)
        return _with_multiplier(self, target, change)

    def gradient(self, multiplier: Array) -> Array:
        return jnp.sum(self.signs * multiplier, axis=0)

    def strain(self, step: Array) -> Array:
        return self.stiffness * self.signs * step[None]


Block = MaxBlock | ConstraintBlock | MatrixBlock | BoundBlock


def _with_multiplier(block: MaxBlock | BoundBlock, target: Array, change: Array) -> Pair:
    return Pair(change, target * block.nearness - block.pair.multiplier - block.stiffness * change)


def centred(values: Array, known: Array | None, gap: Array) -> Pair:
    """The pair of a maximum with about this duality gap, and at least the `known` multipliers."""
    present = values > -jnp.inf
    slack = jnp.where(present, jnp.max(values) - values + gap, 1)
    even = unpadded(values, gap / (jnp.sum(present).astype(gap.dtype) * slack))
    multiplier = even if known is None else jnp.maximum(unpadded(values, known), even)
    return Pair(slack, multiplier * ratio(1, jnp.sum(multiplier)))


def total_gap(pairs: tuple[Pair, ...]) -> Array:
    return jnp.asarray(sum(jnp.sum(pair.slack * pair.multiplier) for pair in pairs))
