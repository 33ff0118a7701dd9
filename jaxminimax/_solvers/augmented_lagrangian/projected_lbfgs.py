"""Minimise a smooth function over a convex set, from gradients and projections alone.

This is L-BFGS on the gradient's unblocked part, gradient + normal, with a Wolfe search along the
projected arc. Once the active face has settled it is L-BFGS on that face, and it evaluates no point
outside the set. optax's L-BFGS takes neither a set nor a diagonal first matrix.

Where values differ by no more than rounding, the search reads the gradients. It steps back from
points where a function is not finite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.compiling import repeated
from jaxminimax._base.numerics import positive_or, ratio
from jaxminimax._base.pytree import select
from jaxminimax._linalg.limited_memory import Memory
from jaxminimax._sets.base import Region

_ARMIJO = 1e-4  # the share of the predicted fall that a step must achieve
_CURVATURE = 0.9  # a step is too short while this share of the slope remains
_TRIALS = 40  # enough to move a step length by twenty decades
_EXTENSION = 10.0  # the most that one trial lengthens a step, or shortens a bracket
_IDLE = 40  # iterations in which neither the value nor the gradient falls: rounding has won
_PRESS = 10.0  # the push on to the active face, relative to the step along it
_REACH_BAND = 4.0  # `reach` is kept while it is within this factor of its target
_STIFFNESS_DECAY = 0.9  # in each iteration, so that a stiff region is forgotten
_PROJECTION_ROUNDINGS = 16
# Long memories pay on ill-conditioned problems, until reading them costs more than a gradient.
_MOST_PAIRS = 40
_FEWEST_PAIRS = 8
_ENTRIES = 100_000


class Sample(NamedTuple):
    """The function at x.

    Attributes:
        enough: a predicted fall that is too small to be worth having.
        normal: the normal of the set that blocks the gradient.
    """

    x: Array
    value: Array
    gradient: Array
    enough: Array
    normal: Array

    @property
    def unblocked(self) -> Array:
        return self.gradient + self.normal


class Model(NamedTuple):
    """What is learnt about the function, and carried from one minimisation to the next.

    Attributes:
        memory: the inverse Hessian's estimate.
        reach: the length of the gradient step whose projection shows the active face.
        stiffness: the largest recent rate of change of the gradient.
    """

    memory: Memory
    reach: Array
    stiffness: Array

    @classmethod
    def of(cls, stiffness: Array, units: Array) -> "Model":
        """The model of a function with this curvature in x / units."""
        pairs = min(max(_ENTRIES // units.size, _FEWEST_PAIRS), _MOST_PAIRS, 2 * units.size)
        return cls(Memory.empty(stiffness / units / units, pairs), 1 / stiffness, stiffness)


class Goal(NamedTuple):
    """When to stop.

    Attributes:
        gradient: entries of the unblocked gradient below these count as zero.
        fall: a fall in value that suggests that there is no minimum.
        noise: a change in value that may be rounding.
        iterations: the limit.
    """

    gradient: Array
    fall: Array
    noise: Array
    iterations: int


class Result(NamedTuple):
    sample: Sample
    model: Model
    iterations: Array
    converged: Array
    ran_away: Array


def minimize(
    function: Callable[[Array], tuple[Array, Array, Array]],
    domain: Region,
    x: Array,
    model: Model,
    goal: Goal,
) -> Result:
    """Descend from x, a point of the domain. `function` gives (value, gradient, enough)."""
    separable, eps = domain.boxed or domain.whole, float(jnp.finfo(x.dtype).eps)
    start = Sample(x, *function(x), jnp.zeros_like(x))

    def iterate(carry: tuple[Result, Array, Array, Array]) -> tuple[Result, Array, Array, Array]:
        (here, model, count, _, _), least, idle, _ = carry
        here = here._replace(normal=domain.blocking_normal(here.x, here.gradient, model.reach))
        unblocked = here.unblocked
        direction = -model.memory.solve(unblocked[None])[0]
        predicted = -direction @ unblocked
        fresh = ~jnp.any(model.memory.present)
        converged = jnp.all(jnp.abs(unblocked) <= goal.gradient)
        converged |= (predicted <= here.enough) & (count > 0) & ~fresh

        def sample(y: Array) -> Sample:
            y = domain.project(y)
            value, gradient, enough = function(y)
            normal = domain.blocking_normal(y, gradient, model.reach)
            return Sample(y, value, gradient, enough, normal)

        if separable:
            direction = jnp.where(here.normal == 0, direction, 0)
        else:
            # Old pairs point off the face. Without pairs this makes it the projected gradient.
            length = jnp.linalg.norm(direction)
            press = ratio(_PRESS * length, jnp.linalg.norm(here.normal))
            along = ratio(length, jnp.linalg.norm(unblocked))
            direction += jnp.where(fresh, along, jnp.minimum(along, press)) * here.normal
        there, found = _search(sample, here, direction, goal, converged)

        step, change = there.x - here.x, there.gradient - here.gradient
        if separable:
            memory = model.memory.updated(step, jnp.where(there.normal == 0, change, 0), True)
        else:
            memory = model.memory.updated(step, there.unblocked - unblocked, False)
            model = _with_reach(model, there, step, change)
        memory = memory._replace(present=memory.present & (found | converged))

        size = jnp.max(jnp.abs(unblocked))
        progress = (size < least) | (here.value - there.value > eps * jnp.abs(here.value))
        idle = jnp.where(found & progress, 0, idle + jnp.where(found, 1, _IDLE // 4))
        ran_away = start.value - there.value > goal.fall
        count += (~converged).astype(count.dtype)
        stop = converged | ran_away | (fresh & ~found) | (idle >= _IDLE)
        if not separable:  # at a vertex, all that is left is the projection's rounding
            blur = jnp.max(jnp.abs(here.x) / model.reach + jnp.abs(here.gradient))
            converged |= stop & (size <= _PROJECTION_ROUNDINGS * eps * blur)
        result = Result(there, model._replace(memory=memory), count, converged, ran_away)
        return result, jnp.minimum(least, size), idle, stop | (count >= goal.iterations)

    no, zero = jnp.bool_(False), jnp.int32(0)
    first = (Result(start, model, zero, no, no), jnp.full((), jnp.inf, x.dtype), zero, no)
    return repeated(lambda carry: ~carry[3], iterate, first)[0]


def _with_reach(model: Model, there: Sample, step: Array, change: Array) -> Model:
    """Keep the gradient step short against both the function's curvature and the set's."""
    rate = ratio(jnp.linalg.norm(change), jnp.linalg.norm(step))
    stiffness = jnp.maximum(_STIFFNESS_DECAY * model.stiffness, rate)
    size = jnp.linalg.norm(there.x) + jnp.linalg.norm(step)
    turning = ratio(jnp.linalg.norm(there.gradient), size)
    target = positive_or(1 / (_REACH_BAND * (stiffness + turning)), model.reach)
    off = jnp.maximum(target / model.reach, model.reach / target) > _REACH_BAND
    return Model(model.memory, jnp.where(off, target, model.reach), stiffness)


class _Bracket(NamedTuple):
    length: Array
    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    best: Sample
    found: Array
    trials: Array


def _search(
    sample: Callable[[Array], Sample], here: Sample, direction: Array, goal: Goal, skip: Array
) -> tuple[Sample, Array]:
    """A point of the projected arc that meets the weak Wolfe conditions, and whether one fell.

    Where values differ by no more than their noise, the trapezoidal rule on the slopes measures
    the fall, as in Hager and Zhang's approximate Wolfe conditions.
    """

    def attempt(bracket: _Bracket) -> _Bracket:
        length = bracket.length
        there = sample(here.x + length * direction)
        step, rise = there.x - here.x, there.value - here.value
        before, after = here.unblocked @ step, there.unblocked @ step
        by_slopes = (rise <= goal.noise) & ((before + after) / 2 <= _ARMIJO * before)
        falls = jnp.where(rise < -goal.noise, rise <= _ARMIJO * before, by_slopes & (before < 0))
        falls &= jnp.isfinite(there.value + after) & (-rise <= _EXTENSION**2 * goal.fall)
        short = (falls & (after < _CURVATURE * before)) | jnp.all(step == 0)
        done = falls & (~short | (-rise > goal.fall))

        slope = ratio(after, -before, -1)  # in units of the slope at the start
        low, low_slope = select(short, (length, slope), (bracket.low, bracket.low_slope))
        high, high_slope = select(short, (bracket.high, bracket.high_slope), (length, slope))
        secant = positive_or(-low_slope / (high_slope - low_slope), 0)
        # Beyond a kink the secant always falls short, so a bracket is at least cut in thirds.
        least = jnp.where(low > 0, 1 / 3, 1 / _EXTENSION)
        inside = low + (high - low) * jnp.clip(secant, least, 1 / 2)
        # A first guess may be wrong by any factor, so a long run of misses takes bolder steps.
        bold = _EXTENSION ** (bracket.trials // 4).astype(length.dtype)
        inside = jnp.where(low > 0, inside, inside / bold)
        inside = jnp.where((low > 0) & (high > _EXTENSION * low), jnp.sqrt(low * high), inside)
        length = jnp.where(high < jnp.inf, inside, _EXTENSION * length)
        best = select(falls, there, bracket.best)
        trials = jnp.where(done, _TRIALS, bracket.trials + 1)
        return _Bracket(
            length, low, low_slope, high, high_slope, best, bracket.found | falls, trials
        )

    one = jnp.ones_like(here.value)
    trials = jnp.where(skip, _TRIALS, 0).astype(jnp.int32)
    first = _Bracket(one, 0 * one, -one, jnp.inf * one, one, here, jnp.bool_(False), trials)
    last = jax.lax.while_loop(lambda bracket: bracket.trials < _TRIALS, attempt, first)
    return last.best, last.found
