"""Solve a symmetric system that may be singular, given its products and a preconditioner."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.numerics import ROUNDINGS, ratio

Map = Callable[[Array], Array]

_REFINEMENTS = 8
_RESTARTS = 4
ACCURACY = 0.3  # the power of the precision that a solution's relative error must stay below
_DRIFT = 10  # a correction that is this many times its last change is no rounding error
_CHANCE = 100  # a correction this far below the accuracy needs no second one to confirm it
_MAX_PRODUCTS, _SPARE_PRODUCTS = 20_000, 50
# Eigenvalues that count as zeros, with a factor and without. Float32 cannot tell these apart from
# small ones, and leaves NaN.
_ZERO, _ZERO_WITHOUT_FACTOR = 1e-11, 1e-7


class Equations(NamedTuple):
    """A symmetric matrix, whose first n unknowns are variables.

    Attributes:
        units: a scaling of both sides under which the matrix has entries up to about 1.
        definite: a positive definite preconditioner.
        regularised: the inverse of a nearby matrix, if there is a factor.
        stored: whether the products are those of a matrix that was rounded entry by entry.
        shifted: whether `regularised` may have small eigenvalues raised, or there is none.
    """

    product: Map
    units: Array
    n: int
    definite: Map
    regularised: Map | None = None
    stored: bool = False
    shifted: Array | bool = True


class Solved(NamedTuple):
    """The solution, and the direction in the variables along which it leaves the equations unmet.

    Rounding makes a nearly singular matrix look singular, so the caller must check that direction.
    `null` is zero, or so long that a curvature of 1 along it refutes the solution.
    `residual` is the part that was accepted for being small beside the right side.
    """

    solution: Array
    null: Array
    residual: Array


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    change: Array  # the last correction
    before: Array  # the one before it
    met: Array
    passes: Array


def solve(equations: Equations, right: Array, rough: Array | bool = False) -> Solved:
    """The solution, in the sense of least squares if the matrix is singular. NaN if inaccurate.

    Iterative refinement comes first if there is a factor. MINRES follows where that is too slow,
    unless a `rough` solution will do. A long solution leaves a residual above the rounding of the
    right side, which does not bound its error. The last correction then estimates that.
    """
    product, units, n, definite, regularised, stored, _ = equations
    eps, primal = float(jnp.finfo(right.dtype).eps), jnp.arange(right.size) < n

    def norm(residual: Array) -> Array:
        return jnp.linalg.norm(units * residual)

    def length(solution: Array) -> Array:
        return jnp.linalg.norm(scales * solution)

    def refined(inverse: Map, passes: int) -> _Iterate:
        def unresolved(last: _Iterate) -> Array:
            # Each variable is resolved, however stiff the others.
            error = jnp.max(jnp.abs(units * last.residual))
            doubt = jnp.minimum(error * jnp.max(units[:n]), jnp.max(jnp.abs(last.change[:n])))
            coarse = doubt > eps**0.6 * jnp.max(jnp.abs(last.solution[:n]))
            return (last.passes < passes) & (~last.met | coarse)

        def correct(last: _Iterate) -> _Iterate:
            given, before = last.residual, length(primal * last.change)
            if stored:  # the corrections then fall no lower than what its rounding does
                # As in inverse iteration, they turn towards the direction where that is most.
                noise = eps / 2 * ratio(length(primal * last.solution), before)
                given -= noise * primal * scales**2 * last.change
            solution = last.solution + (change := inverse(given))
            left, total = norm(residual := right - product(solution)), length(solution)
            moved = length(primal * change)
            if stored:  # one correction may be small by chance
                moved = jnp.clip(before, moved, _CHANCE * moved)
            steady = moved <= eps ** (ACCURACY if stored else 0.5) * total
            met = left + eps * total <= eps**0.8 * (size + steady * total)
            met &= steady | (not stored)
            return _Iterate(solution, residual, change, last.change, met, last.passes + 1)

        return jax.lax.while_loop(unresolved, correct, start)

    def unseen(last: _Iterate) -> Array:
        return eps * size + last.met * jnp.minimum(norm(last.residual), eps**0.8 * size)

    def by_minres() -> Solved:
        # With a factor few eigenvalues stand apart, and more products only stir the rounding.
        most = (
            min(_MAX_PRODUCTS, _SPARE_PRODUCTS + 2 * right.size) if regularised else _MAX_PRODUCTS
        )
        last = refined(functools.partial(_minres, product, definite, most), _RESTARTS)
        left, total = norm(last.residual), length(last.solution)
        steady = last.met | (length(primal * last.change) <= eps**ACCURACY * total)
        accurate = left <= eps**0.4 * size + eps**0.75 * total
        if stored:  # MINRES gives up on the error of a longer solution before it has shown
            accurate &= eps**0.65 * total <= size
        if not regularised:
            accurate |= norm(product(units**2 * last.residual)) <= _ZERO_WITHOUT_FACTOR * left
        rest = norm(primal * last.residual)
        unmet = rest > left / 2 + eps**0.75 * (size + total)
        null = units**2 * last.residual / (_ZERO * rest)
        solution = jnp.where(steady & accurate, last.solution, jnp.nan)
        return Solved(solution, jnp.where(unmet, null[:n], 0), unseen(last))

    def otherwise() -> Solved:
        # What cannot be met adds the same null vector to the solution in every pass. Its parts in
        # the variables and in the multipliers are then null by themselves.
        parts = jnp.stack([primal, ~primal]) * first.change[None]
        variables, multipliers = jax.vmap(length)(parts)
        image = jnp.max(jax.vmap(lambda part: norm(product(part)))(parts))
        singular = image < jnp.minimum(_ZERO * variables + eps**0.7 * multipliers, eps**0.3 * size)
        least = first.solution - _REFINEMENTS * first.change
        jitter = length(primal * (first.change - first.before))
        singular &= jitter <= eps**ACCURACY * (length(least) + variables)
        null = parts[0, :n] / (_ZERO * variables + ROUNDINGS * eps * length(first.solution))
        found = Solved(least, jnp.where(variables > _DRIFT * jitter, null, 0), eps * size)
        return jax.lax.cond(singular, lambda: found, by_minres)

    size, zero, scales = norm(right), jnp.zeros_like(right), ratio(1, units)
    start = _Iterate(zero, right, zero, zero, size == 0, jnp.int32(0))
    if not regularised:
        return by_minres()
    first = refined(regularised, _REFINEMENTS)
    met = Solved(first.solution, zero[:n], unseen(first))
    return jax.lax.cond(first.met | rough, lambda: met, otherwise)


class _Lanczos(NamedTuple):
    solution: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors
    vector: Array  # the last one, preconditioned
    directions: tuple[Array, Array]
    beta: Array
    rotations: tuple[Array, Array, Array, Array]  # the last two cosines and sines
    residual: Array  # its norm, with a sign
    products: Array


def _minres(product: Map, definite: Map, most: int, right: Array) -> Array:
    """Paige and Saunders' method (1975). The preconditioned matrix has a norm of about 1."""
    eps = float(jnp.finfo(right.dtype).eps)

    def normalised(image: Array) -> tuple[Array, Array, Array]:
        vector = definite(image)
        beta = jnp.sqrt(jnp.maximum(image @ vector, 0))
        scale = ratio(1, beta)
        return beta, scale * image, scale * vector

    def step(s: _Lanczos) -> _Lanczos:
        image = product(s.vector) - s.beta * s.basis[0]
        alpha = image @ s.vector
        beta, basis, vector = normalised(image - alpha * s.basis[1])
        cos_before, sin_before, cos, sin = s.rotations
        above = cos * cos_before * s.beta + sin * alpha
        pivot = cos * alpha - sin * cos_before * s.beta
        # The norm of the matrix times the residual, over that of the residual, ends least squares.
        regular = pivot**2 + (cos * beta) ** 2 > eps
        scale = jnp.where(regular, jax.lax.rsqrt(pivot**2 + beta**2), 0)
        direction = s.vector - above * s.directions[1] - sin_before * s.beta * s.directions[0]
        return _Lanczos(
            s.solution + scale**2 * pivot * s.residual * direction,
            (s.basis[1], basis),
            vector,
            (s.directions[1], scale * direction),
            beta,
            (cos, sin, scale * pivot, scale * beta),
            -scale * beta * s.residual,
            s.products + 1,
        )

    def running(s: _Lanczos) -> Array:
        unsolved = jnp.abs(s.residual) > eps**0.85 * size
        return unsolved & (s.products < most)

    (size, basis, vector), zeros = normalised(right), jnp.zeros_like(right)
    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    rotations, count = (one, zero, one, zero), jnp.int32(0)
    start = _Lanczos(zeros, (zeros, basis), vector, (zeros, zeros), zero, rotations, size, count)
    return jax.lax.while_loop(running, step, start).solution
