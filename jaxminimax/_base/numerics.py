"""Small numerical helpers that several modules share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ROUNDINGS = 4  # an evaluation is taken to be uncertain by this many units in the last place
LEAST_DIGITS = 1e-3  # cancellation may cost a solved value all its digits but these
_GOLDEN = 0.6180339887498949
_FOLDED = 4096  # XLA would take seconds to evaluate a longer constant while compiling


def ratio(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> Array:
    """numerator / denominator where the denominator is positive, else `otherwise`."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


def relative(error: Array, scale: Array) -> Array:
    """error / scale. Zero error is zero at any scale, and an overflowed scale proves nothing."""
    return jnp.where(error == 0, 0, error / jnp.where(scale < jnp.inf, scale, 0))


def greatest(values: Array, initial: float | None = None) -> Array:
    """The maximum, which is NaN if an entry is. On CPU, `jnp.max` skips those of a large array."""
    return jnp.where(jnp.any(jnp.isnan(values)), jnp.nan, jnp.max(values, initial=initial))


def positive_or(value: Array, otherwise: Any) -> Array:
    """`value` where it is positive and finite, else `otherwise`."""
    return jnp.where((value > 0) & (value < jnp.inf), value, otherwise)


def lost_to_cancellation(noise: Array, value: Array, terms: Array, square: Array) -> Array:
    """Whether the value is lost in the rounding of large `terms`, whose sum has this `square`.

    A zero has no digits to lose, so it takes more cancellation than a value that has a few.
    """
    eps = float(jnp.finfo(noise.dtype).eps)
    share = jnp.where(jnp.abs(value) > noise, eps**0.45, eps ** (2 / 3)).astype(noise.dtype)
    cancelled = share * (terms @ terms) > jnp.abs(square)
    return cancelled & (noise > LEAST_DIGITS * jnp.abs(value))


def irregular(size: int, dtype: Any, seed: int = 0) -> Array:
    """A fixed vector of magnitudes in [1/2, 1] and mixed signs that shares no problem's symmetry.

    It stands in for a random probe, so that a solve needs no key and repeats exactly.
    """
    index = jnp.arange(1, size + 1, dtype=jnp.uint32) + np.uint32(seed * 7919)
    if size > _FOLDED:
        index = jax.lax.optimization_barrier(index)
    mixed = index * np.uint32(_GOLDEN * 2**32)
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
    centred = (mixed >> 8).astype(dtype) / 2**24 - 0.5
    return centred + jnp.where(centred < 0, -0.5, 0.5).astype(dtype)
