"""How a peak moves with x and the data.

A smooth peak inside the box moves by -f_tt^-1 f_tx dx. A peak at a kink in t is first made smooth:
`Continuum.smoothed` ties samples on all sides of it together, so the same formula follows the kink.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._base.numerics import ROUNDINGS, irregular, ratio
from jaxminimax._continuum.continuum import Continuum, Kink, Motion, among
from jaxminimax._continuum.peaks import cell, partial_inverse

_STATIONARY = 0.1  # cells from the top of its parabola, beyond which a point is no peak
_WIDER = 4  # a smooth slope changes that many times as much between samples so much wider apart
_NARROWER = 16
_FINE = 1e-10  # in a finer precision, the usual samples are near enough
# Orthogonal directions that lie along no axis and no diagonal, as kinks tend to.
_DIRECTIONS = [np.linalg.qr(np.eye(d) + 0.3 * np.tri(d, k=-1))[0] for d in (1, 2, 3)]


class Response(NamedTuple):
    """How peaks answer a change in x.

    Attributes:
        curvature: what that adds to the Lagrangian's Hessian; -f_xt f_tt^-1 f_tx if smooth.
        velocity: dt/dx of those at a kink, and zero for the others.
    """

    curvature: Array
    velocity: Array


def motion(part: Continuum, x: Array, points: Array, forces: Array) -> tuple[Motion, Response]:
    """`forces` holds the multipliers' sizes, by point and entry."""
    eps, sides = float(jnp.finfo(x.dtype).eps), part.upper - part.lower

    def one(t: Array, force: Array) -> tuple[Motion, Array, Array, Array]:
        entry = jnp.int32(0)
        if force.size > 1:
            heights = part.heights(part.entries(x, t))
            entry = jnp.argmax(jnp.where(jnp.any(force > 0), force, heights))
        low, high = t <= part.lower, t >= part.upper
        kink = _kink(part, x, t, entry, ~(low | high)) if part.may_have_kinks else None

        def first(s: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
            height, slopes = jax.value_and_grad(part.smoothed, (0, 1))(x, s, entry, kink)
            return slopes, (height, *slopes)

        (mixed, hessian), (height, gradient, slope) = jax.jacfwd(first, has_aux=True)(t)
        regular = jnp.isfinite(height + jnp.sum(slope) + jnp.sum(hessian) + jnp.sum(mixed))
        # A curvature that rounding could explain marks a plateau, on which no point need move.
        size = jnp.abs(gradient) @ jnp.abs(x) + jnp.abs(height)
        inverse, _ = partial_inverse(-hessian, ~(low | high), ratio(eps**0.75 * size, sides**2))
        step = jnp.sum(inverse * slope[None], axis=1)
        # A binding point is as near its top as the tolerance asks, which may be several cells.
        level = (force[entry] > 0) & (step @ slope <= eps**0.6 * size)
        near = (jnp.abs(step) <= _STATIONARY * cell(part, t)) | level
        mobility, mixed = (jnp.where(regular & jnp.all(near), a, 0) for a in (inverse, mixed))
        # Where the ends are equal, the point belongs to the one that it would follow.
        high &= ~low | (slope > 0)
        velocity = jnp.sum(mobility[:, :, None] * mixed.T[None], axis=1)
        found = Motion(entry, mobility, low & ~high, high, regular, kink)
        return found, mixed.T, velocity, force[entry]

    found, mixed, velocity, force = jax.vmap(one)(points, forces)
    if found.kink is None:
        curvature, pulled = 0.0, force[:, None, None] * velocity
    else:
        kinked = (found.kink.stiffness > 0)[:, None, None]
        pulled = jnp.where(kinked, 0, force[:, None, None] * velocity)
        velocity = jnp.where(kinked, velocity, 0)
        curvature = _off_tangent(part, x, points, found, velocity, force)
    total = mixed.reshape(-1, x.size).T @ pulled.reshape(-1, x.size) + curvature
    return found, Response((total + total.T) / 2, velocity)


def _off_tangent(
    part: Continuum, x: Array, points: Array, found: Motion, velocity: Array, force: Array
) -> Any:
    """The curvature that points lose by moving along the tangents of curved kinks.

    Such a point falls to the lowest side of its kink, whereas the peak has the mean of all sides.
    """
    if found.kink is None or not part.may_drift:
        return 0.0
    offsets, shares, stiffness = found.kink
    points, offsets, entry = among(found.regular, (points, offsets, found.entry))

    def sides(step: Array) -> Array:
        samples = (points + velocity @ step)[:, None] + offsets
        return jax.vmap(jax.vmap(part.height, (None, 0, None)), (None, 0, 0))(
            x + step, samples, entry
        )

    probe = irregular(x.size, x.dtype)
    lowest = jax.jacfwd(jax.jacfwd(lambda s: sides(s * probe)))(0 * x[0]).argmin(axis=1)
    weights = shares - jax.nn.one_hot(lowest, shares.shape[1], dtype=x.dtype)
    weights = jnp.where((stiffness > 0)[:, None], force[:, None] * weights, 0)
    return jax.hessian(lambda step: jnp.sum(weights * sides(step)))(0 * x)


def _kink(part: Continuum, x: Array, t: Array, entry: Array, free: Array) -> Kink:
    """Samples around t if the slope jumps between them, and else t itself."""
    eps, sides = float(jnp.finfo(x.dtype).eps), part.upper - part.lower
    directions = np.concatenate([_DIRECTIONS[t.size - 1], -_DIRECTIONS[t.size - 1]])
    reach = jnp.where(free, eps**0.45 * sides + _WIDER * ROUNDINGS * eps * jnp.abs(t), 0)
    steps = jnp.asarray(np.multiply.outer([1, _WIDER, 1 / _NARROWER], directions), t.dtype)

    def sample(offset: Array) -> tuple[Array, Array, Array]:
        s = jnp.clip(t + reach * offset, part.lower, part.upper)
        height, slope = jax.value_and_grad(part.height, 1)(x, s, entry)
        return s - t, height, jnp.where(free, slope * reach, 0)

    offsets, heights, slopes = jax.vmap(jax.vmap(sample))(steps)
    mean = jnp.mean(slopes, axis=1, keepdims=True)
    jump, wider, narrower = jnp.max(jnp.abs(slopes - mean), axis=(1, 2))
    spans = jnp.sum(jnp.abs(offsets), axis=(1, 2))  # an end of the box shortens them
    kinked = jump * spans[1] > 2 * wider * spans[0]
    kinked &= jump > ROUNDINGS * eps * jnp.abs(heights[0, 0])

    # No kink is where the value itself jumps, by as much between narrow samples as between wide.
    values = jax.vmap(jax.vmap(lambda offset: part.entries(x, t + offset)[entry]))(offsets)
    gap, wider, _ = jnp.max(jnp.abs(values - values[:, :1]), axis=1)
    kinked &= ~((gap > 0.75 * wider) & (gap > eps**0.25 * jnp.abs(heights[0, 0])))

    # The curvature beside the kink enters its slopes, so the narrowest samples around it are used.
    narrow = (narrower > jump / 3) & (eps > _FINE)
    rings = (offsets, slopes, mean, jnp.stack([jump, jump, narrower]))
    offsets, slopes, mean, jump = (jnp.where(narrow, ring[2], ring[0]) for ring in rings)

    # The shares sum to 1, and under them the slopes cancel across the kink.
    across = ratio(slopes - mean, jump)
    inverse, _ = partial_inverse(across.T @ across, free, eps**0.45)
    shares = 1 / len(directions) - across @ inverse @ ratio(mean[0], jump)
    return Kink(
        jnp.where(kinked, offsets, 0),
        jnp.where(kinked, shares, 1 / len(directions)),
        jnp.where(kinked, jnp.where(narrow, _NARROWER, 1) / jump, 0),
    )
