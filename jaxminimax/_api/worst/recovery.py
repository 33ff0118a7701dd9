"""Read the adversary's answer from a solution of its dual, and the cause from a failure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._api.worst.dual import Dual, Rewritten
from jaxminimax._api.worst.inner import Inner
from jaxminimax._api.worst.search import Ascents
from jaxminimax._base.layout import join
from jaxminimax._base.numerics import irregular, positive_or, ratio
from jaxminimax._derivatives.attach import nan_unless, with_slope

_SLACK = 10  # tolerances by which the multipliers, as a point, may miss the set or the bound
_NEARLY = 0.99
_EMPTY = 1e3  # lengths of u0, within which a set must be shown to have no point


class Share(NamedTuple):
    """What a point holds of one dual, by owner: y, its lower bounds, and the multipliers."""

    y: Array
    floors: Array
    forces: Rewritten


def has_formula(inner: Inner) -> bool:
    """Whether f is affine on a set whose support function is known."""
    known = inner.region.has_support and inner.region.projects_directly and not inner.narrowed
    return known and inner.objective.program.degree <= 1


def by_formula(search: Ascents, x: Array, wanted: Array) -> Array:
    """The gradient of the support function. Without a slope every u is worst, and none moves."""
    inner, x, tol = search.inner, search.tight(x), search.tolerance
    start, fixed = jax.lax.stop_gradient((inner.start, (inner, x)))
    step = positive_or(jnp.max(jnp.abs(fixed[1])), 1) * irregular(x.size, x.dtype)

    def one(owner: Any, wanted: Array) -> Array:
        def slope(inner: Inner, x: Array) -> Array:
            return jax.grad(inner.height, 1)(x, start, owner)

        here, change = jax.jvp(lambda x: slope(fixed[0], x), fixed[1:], (step,))
        flat, tied = jnp.all(here == 0), here @ here < tol * (change @ change)
        u = start + jax.grad(inner.region.support)(jnp.where(flat, 1, slope(inner, x)), start)
        u = jnp.where(flat | ~jnp.isfinite(u), start, u)
        return with_slope(u, nan_unless(~(tied & wanted), u))

    return inner.for_each_owner(one, wanted)


def _point(dual: Dual, share: Share) -> Array:
    """The v of one owner."""
    weight, ineq, eq = share.forces
    v = dual.from_multipliers(ratio(ineq, weight), ratio(eq, weight))
    if any(dual.shape.curved):  # a logarithm has no value on its bound
        v = with_slope(
            jnp.maximum(v, dual.floors(share.floors) + float(jnp.finfo(v.dtype).tiny) ** 0.5), v
        )
    return v


def by_multipliers(dual: Dual, share: Share) -> Array:
    inner = dual.inner

    def one(_: Any, share: Share) -> Array:
        u = _point(dual, share)[: inner.u0.size]
        inside = jnp.where(share.forces.bound > 0, inner.region.restore(u), inner.start)
        return with_slope(inside, u)

    return inner.for_each_owner(one, share)


def moved_to_answer(dual: Dual, share: Share) -> Array:
    """y, with each owner's point nearly at its v, which may lie on a bound.

    The curved rows get multipliers again, without which the point would wander off at once.
    """

    def one(_: Any, share: Share) -> Array:
        point = dual.parts(share.y)[0]
        # Without a weight, the multipliers give only a direction.
        largest = jnp.max(jnp.abs(jnp.hstack(share.forces[1:])))
        weight = positive_or(share.forces.bound, largest / positive_or(jnp.max(jnp.abs(point)), 1))
        v = _point(dual, share._replace(forces=share.forces._replace(bound=weight)))
        point = jnp.where(weight > 0, point + _NEARLY * (v - point), point)
        return dual.at_point(dual.with_multipliers(share.y), point)

    return (dual.inner.for_each_owner(one, share) if any(dual.shape.curved) else share.y).ravel()


def attained(dual: Dual, x: Array, share: Share, tol: Array, scale: Array) -> Array:
    """Whether each binding point lies in the set, has its bound as height, and that bound's slope.

    That is a theorem where all rows are linear.
    """
    inner, allowed = dual.inner, _SLACK * tol
    if not (any(dual.shape.curved) or dual.assumes):
        return jnp.bool_(True)

    # The rows of an owner without a weight must not hold x either.
    rows, pull = jax.vjp(lambda x: dual.rewritten(x, share.y), x)
    unweighted = share.forces.bound == 0
    forces = jax.tree.map(lambda a: jnp.where(unweighted, a.T, 0).T, share.forces)
    reach = jnp.maximum(jnp.abs(x), 1)  # x may be zero but for rounding
    idle = jnp.abs(pull(forces)[0]) @ reach <= allowed * scale

    def one(owner: Any, share: Share, bound: Array) -> Array:
        v, problem, (point, weights) = (
            _point(dual, share),
            dual.problem(x, owner),
            dual.parts(share.y)[:2],
        )
        u, point = v[: inner.u0.size], point if point.size else v
        terms = inner.terms(x, u, owner) + ratio(scale, share.forces.bound)
        holds = jnp.abs(inner.height(x, u, owner) - bound) <= allowed * terms
        if dual.shape.curved[1]:
            # The slope is taken on the way to v, because it may be infinite there.
            start = join([inner.start, v[u.size :]])
            before, pull = jax.vjp(problem.ineq, (start + v) / 2)
            limits = problem.ineq(v)
            (normal,) = pull(jnp.where(limits > 0, limits / jnp.max(limits), 0))
            sizes = jnp.where(jnp.isfinite(normal), jnp.abs(normal), 0)
            holds &= jnp.max(limits) <= allowed * sizes @ (jnp.abs(v) + jnp.abs(v - start))
            holds &= jnp.all((limits > -jnp.inf) | (before == -jnp.inf))
        if dual.shape.curved[0] or dual.assumes:
            weights = weights if weights.size else jnp.ones(1, x.dtype)

            def slope(v: Array) -> Array:
                return jax.grad(lambda x: weights @ dual.problem(x, owner).components(v))(x)

            tangent = jnp.add(*jax.jvp(slope, (point,), (v - point,)))
            miss = jnp.abs(slope(v) - tangent)
            holds &= miss @ reach <= allowed * (terms + jnp.abs(tangent) @ reach)
            # A weight that x may turn negative is no reason for x to stop.
            for side in (1, -1):
                near = x + side * jnp.sqrt(allowed) * reach * irregular(x.size, x.dtype)
                kinks = dual.formulation.kinks(inner.at(near, owner))
                for part in kinks.groups[0] if kinks else ():
                    holds &= part.holds()
        return jnp.where(share.forces.bound > 0, holds, idle)

    return jnp.all(inner.for_each_owner(one, share, rows.bound))


def proves_empty(dual: Dual, x: Array, share: Share) -> Array:
    """Farkas's lemma: the set's multipliers alone give a negative bound on zero."""
    bound, ineq, eq = dual.rewritten(x, share.y, with_f=False)
    miss = jnp.max(join([ineq.T, jnp.abs(eq.T)]), axis=0, initial=0)
    return jnp.any(-bound > _EMPTY * miss * (1 + jnp.sum(jnp.abs(dual.inner.u0))))
