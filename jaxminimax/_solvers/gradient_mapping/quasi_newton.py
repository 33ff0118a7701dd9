"""The gradient mapping in a variable metric. A step minimises

    max_i (f_i + grad f_i . d) + d'B d / 2

through its dual, where B estimates the Hessian of the weighted components, and searches along d.
While probes show that Hessian to be diagonal, B is that diagonal and this is Newton's method.
Otherwise B is a limited-memory BFGS matrix that starts from what the probes showed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.numerics import ROUNDINGS, greatest, positive_or, ratio
from jaxminimax._base.pytree import pytree, static
from jaxminimax._base.status import Cause
from jaxminimax._driver.solver import Report, Task
from jaxminimax._linalg import secant
from jaxminimax._linalg.active_set import ascend, starting_weights
from jaxminimax._linalg.limited_memory import Memory
from jaxminimax._measure.evidence import from_jacobians
from jaxminimax._measure.optimality import Assessment
from jaxminimax._model.problem import Problem
from jaxminimax._solvers.gradient_mapping.descent import (
    Local,
    curvature_at,
    guess_L,
    remainders,
    significant,
)
from jaxminimax._solvers.gradient_mapping.momentum import MappingSolver
from jaxminimax._solvers.gradient_mapping.probe import Probe, probe_diagonal

_ARMIJO = 1e-4  # the fraction of the predicted fall that a step must achieve
_WINDOW = 3  # it may do so from the highest of this many values, which avoids the Maratos effect
_CUT = (0.1, 0.5)  # a refused step shrinks by interpolation, within these factors
_BACKTRACKS = 60
_FLOOR_SHRINK = 0.1  # after a full step, the floor under a probed diagonal falls by this factor
_REFRESH = 16  # steps between estimates of the curvature that scales the optimality measure
_FLAT = 1e-4  # a step that meets less than this fraction of the predicted curvature is damped


class _State(NamedTuple):
    local: Local
    weights: Array
    metric: Memory
    separable: Array
    floor: Array  # keeps a probed diagonal positive, and its steps short where they failed
    curvature: Array  # for the measure, from an earlier point unless it is `due`
    due: Array
    recent: Array  # the latest values
    stride: Array  # the norm of the last step
    length: Array  # and its share of the full one
    steps: Array
    cause: Array


@pytree
class QuasiNewton(MappingSolver):
    """Sequential quadratic programming in limited memory, for many variables and few components.

    A step costs one Jacobian and O((m + memory) m n) further operations. It takes no domain,
    `ineq` or `eq`, and needs no constants.

    Attributes:
        memory: how many pairs of vectors estimate the Hessian.
    """

    memory: int = static(default=10)

    _default_steps = 10_000
    _patience = 100

    def __post_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"memory must be a positive integer, not {self.memory!r}.")

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if not problem.domain.whole:
            raise self._refuse("a domain", "jm.MaxCSS or jm.AugmentedLagrangian")

    def _init(self, task: Task) -> _State:
        local = Local.at(task.problem, task.x0)
        guess = jnp.ones_like(local.values) if task.warm is None else task.warm.weights
        weights = starting_weights(guess, local.values, guess.size, task.problem.n)
        L = guess_L(local, weights)
        return _State(
            local,
            weights,
            Memory.empty(jnp.full_like(local.x, L), self.memory),
            separable=jnp.bool_(True),
            floor=_FLOOR_SHRINK**2 * L,
            curvature=jnp.zeros_like(local.x),
            due=jnp.bool_(task.warm is not None),
            recent=jnp.full(_WINDOW, jnp.max(local.values)),
            stride=jnp.linalg.norm(weights @ local.jacobian) / L,
            length=jnp.ones_like(L),
            steps=jnp.int32(0),
            cause=jnp.int32(Cause.RUNNING),
        )

    def _report(self, task: Task, state: _State) -> Report:
        problem, (x, values, jacobian, _) = task.problem, state.local
        point = problem.point_at(x)._replace(weights=state.weights)
        evidence = from_jacobians(
            point, (values, values[:0], values[:0]), (jacobian, jacobian[:0], jacobian[:0]), x
        )
        size = positive_or(jnp.linalg.norm(x) + state.stride, 1) / problem.n**0.5
        probe = jax.lax.cond(
            state.separable,
            lambda: probe_diagonal(problem, point, evidence.objective_magnitude, size),
            lambda: Probe(state.metric.diagonal, state.curvature, state.separable),
        )
        # Probes cost as much as a step. So the measure mostly reads an old curvature, and a point
        # that passes on it is not solved until the next one passes on its own.
        curvature = jax.lax.cond(
            state.due & ~probe.separable,
            lambda: curvature_at(task, evidence),
            lambda: probe.least,
        )
        return Report(
            evidence._replace(curvature=curvature),
            cache=probe,
            cause=state.cause,
            suspect=~(state.due | probe.separable),
            figures={"step_length": state.length},
        )

    def _step(self, task: Task, state: _State, report: Report, now: Assessment) -> _State:
        here, probe = state.local, report.cache
        diagonal = jnp.maximum(probe.diagonal, jnp.where(state.separable, state.floor, 0))
        metric = state.metric._replace(diagonal=diagonal)
        values = here.levelled()
        gradient = report.evidence.objective_gradient
        direction, weights = _direction(here, values, state.weights, gradient, metric, probe)
        allowance = jnp.max(state.recent) - now.value
        there, length, found = _search(task, here, values, direction, allowance, diagonal)

        step, before = there.x - here.x, weights @ here.jacobian
        predicted = -length * before  # B step, by the optimality of the direction
        change = weights @ there.jacobian - before
        change = secant.damped(step, change, predicted, _FLAT)
        metric = metric.updated(jnp.where(probe.separable, 0, step), change)
        stride = jnp.linalg.norm(step)
        stiffer = jnp.maximum(state.floor, ratio(ratio(step @ predicted, stride), stride)) / length
        return _State(
            there,
            significant(there, weights),
            metric,
            probe.separable,
            floor=positive_or(
                jnp.where(length < 1, stiffer, _FLOOR_SHRINK * state.floor), state.floor
            ),
            curvature=report.evidence.curvature,
            due=(now.residual <= task.tol) | (state.steps % _REFRESH == _REFRESH - 1) | ~found,
            recent=jnp.append(state.recent[1:], jnp.max(there.values)),
            stride=stride,
            length=length,
            steps=state.steps + 1,
            cause=jnp.where(found, state.cause, int(Cause.STALLED)),
        )


def _direction(
    here: Local, values: Array, weights: Array, gradient: Array, metric: Memory, probe: Probe
) -> tuple[Array, Array]:
    """The minimiser d of the model, and its weights. `gradient` belongs to the given `weights`."""
    m, n = here.jacobian.shape
    # Changes of weight sum to zero, so rows can be taken relative to one of them. Its own place
    # carries the gradient through the metric.
    base = jnp.argmax(weights)
    is_base = jnp.arange(m) == base
    rows = jnp.where(is_base[:, None], gradient[None], here.jacobian - here.jacobian[base][None])
    moves = jax.lax.cond(
        probe.separable, lambda: rows / metric.diagonal[None], lambda: metric.solve(rows)
    )
    offsets = values - values[base]
    if m > n:
        left, right = (jnp.where(is_base[:, None], 0, matrix) for matrix in (rows, moves))
        found = ascend(left, right, offsets, weights, -moves[base], m)
        return found.shift, found.weights / jnp.sum(found.weights)
    gram = jnp.where(is_base[:, None], 0, rows @ moves.T)
    slopes, gram = offsets - gram[:, base], jnp.where(is_base[None], 0, gram)
    found = ascend(gram, jnp.eye(m, dtype=gram.dtype), slopes, weights, jnp.zeros_like(slopes), m)
    return -jnp.where(is_base, 1, found.change) @ moves, found.weights / jnp.sum(found.weights)


def _search(
    task: Task, here: Local, values: Array, direction: Array, allowance: Array, diagonal: Array
) -> tuple[Local, Array, Array]:
    """Backtrack until the value ends below the current one plus `allowance`, by Armijo's margin."""
    offsets, slopes = values - jnp.max(values), here.jacobian @ direction
    fall = jnp.maximum(-jnp.max(offsets + slopes), 0)
    noise = ROUNDINGS * task.problem.eps * here.terms

    def trial(state: tuple[Local, Array, Array, Array, Array]) -> tuple:
        _, _, _, length, count = state
        there = Local.at(task.problem, here.x + length * direction)
        bend, rounding = remainders(task, here, there, diagonal)
        rise = greatest(offsets + length * slopes + bend - rounding - noise)
        found = there.finite & (rise <= allowance - _ARMIJO * length * fall)
        cut = positive_or(ratio(length * fall, 2 * (rise + length * fall)), 0)
        return there, length, found, length * jnp.clip(cut, *_CUT), count + 1

    one = jnp.ones_like(fall)
    return jax.lax.while_loop(
        lambda state: ~state[2] & (state[4] < _BACKTRACKS),
        trial,
        (jax.tree.map(jnp.zeros_like, here), one, jnp.bool_(False), one, jnp.int32(0)),
    )[:3]
