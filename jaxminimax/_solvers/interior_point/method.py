"""The primal-dual interior-point method.

It follows the minimisers of the barrier function

    t + rho u - mu (sum log(t - f_i) + sum log(u - c_k) + sum log(distance to each bound))

as mu falls to zero, where c holds 0, g, h and -h. One step factorises one n x n matrix, takes
Mehrotra's predictor to choose mu, and searches along his corrector.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._evidence import from_jacobians, probe_curvature
from jaxminimax._numerics import irregular, positive_or, ratio
from jaxminimax._optimality import Assessment
from jaxminimax._problem import Problem
from jaxminimax._pytree import pytree, select, static
from jaxminimax._solvers.base import MEMORY_LIMIT, Report, Solver, Task
from jaxminimax._solvers.interior_point import penalty, secant
from jaxminimax._solvers.interior_point.blocks import Block, BoundBlock, MaxBlock, Pair, diagonal
from jaxminimax._solvers.interior_point.newton import Direction, System
from jaxminimax._solvers.interior_point.search import search
from jaxminimax._solvers.interior_point.start import first_state
from jaxminimax._solvers.interior_point.state import (
    Linearization,
    Sides,
    State,
    penalty_rows,
    point_of,
)

_BOUNDARY = 0.99  # the least fraction of the way to the boundary that a step may go
_PENALTY_GROWTH = 10.0
_FADING = 0.7  # a multiplier that falls to this fraction in one step is on its way to zero
_ESCAPES = 3  # how often a stationary point with negative curvature is left
_DENSE_COPIES = 4  # how many arrays the size of the Jacobian, or of the Hessian, are alive at once
import os

K = [float(v) for v in os.environ.get("K", "0.1,0.5,30,0.1,0,0.3,1e-3").split(",")]


@pytree
class InteriorPoint(Solver):
    """A primal-dual barrier Newton method with predictor-corrector steps.

    It takes every kind of constraint and every set but `Projection`, starts anywhere, and finds
    local solutions of nonconvex problems. A step costs O(m n^2 + n^3).

    Attributes:
        hessian: "exact" for the Lagrangian's Hessian by autodiff, or "bfgs" for an estimate that
            needs only reverse-mode first derivatives.
        memory_limit: the bytes that one instance's dense matrices may take.
    """

    hessian: str = static(default="exact")
    memory_limit: float = static(default=MEMORY_LIMIT)

    _default_steps = 300
    _patience = 10
    _uses_barriers = True
    _smooths = True

    def __post_init__(self) -> None:
        if self.hessian not in ("exact", "bfgs"):
            raise ValueError(f'hessian must be "exact" or "bfgs", not {self.hessian!r}.')

    def _check(self, problem: Problem) -> None:
        if not problem.domain.has_description:
            raise self._refuse(
                "a Projection as its domain",
                "jm.MaxCSS or jm.AugmentedLagrangian, or state the set through ineq and eq",
            )
        rows = sum(function.size for function in problem.functions)
        entries = _DENSE_COPIES * problem.n * (problem.n + rows)
        remedy = "jm.MaxCSS (few components) or jm.AugmentedLagrangian (any shape)"
        self._check_memory(problem, entries, self.memory_limit, remedy)

    def _prepare(self, task: Task) -> Task:
        problem = task.problem
        return task._replace(problem=problem.hoisted(problem.domain.project(task.x0)))

    def _init(self, task: Task) -> State:
        state = first_state(task)
        if self.hessian == "exact":
            return state
        zero = jnp.zeros_like(state.x)
        return state._replace(secant=(jnp.outer(zero, zero), zero, zero))

    def _report(self, task: Task, state: State) -> Report:
        problem = task.problem
        local = Linearization.at(problem, state.x)
        multipliers = point_of(problem, state, purified=False).multipliers
        point = point_of(problem, state, purified=True)
        evidence = from_jacobians(point, *local, jnp.zeros_like(state.x))
        gradient = evidence.objective_gradient + evidence.constraint_gradient
        if self.hessian == "exact":
            hessian = problem.lagrangian_hessian(state.x, multipliers)
            hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)  # as for |x|^1.5 at zero
            curvature = diagonal(hessian)
        else:
            matrix, step, before = state.secant
            hessian = secant.update(matrix, step, _gradient(local, multipliers) - before)
            curvature = probe_curvature(problem, point, gradient, task.origin)
        if (sides := Sides.of(problem)) is not None:
            point = point._replace(normal=jnp.where(sides.fixed, -gradient, point.normal))
        # Before the first factorisation the inertia is unknown.
        untested = jnp.isnan(state.length) & jnp.any(hessian != 0)
        suspect = untested | ((state.shift > 0) & (state.escapes < _ESCAPES))
        if state.penalty is not None:
            pair = state.pairs[1]
            unsettled = (
                pair.slack @ pair.multiplier
                > problem.eps**0.4 * state.penalty.weight * pair.slack[-1]
            )
            unsettled |= jnp.any(state.penalty.units != 1)
        return Report(
            evidence._replace(point=point, curvature=curvature),
            cache=(local, hessian),
            suspect=suspect,
            unsettled=state.penalty is not None and unsettled,
            figures={"barrier": _mean_product(state.pairs), "step_length": state.length}
            | (
                {
                    "damp": state.damping,
                    "floor": state.floors[0],
                    "fl2": state.floors[-1],
                    "shift": state.shift,
                    "rho": jnp.sum(state.pairs[min(1, len(state.pairs) - 1)].multiplier),
                    "fad": sum(jnp.sum(f) for f in state.fading),
                }
                if os.environ.get("DBG")
                else {}
            ),
        )

    def _step(self, task: Task, state: State, report: Report, now: Assessment) -> State:
        problem, evidence = task.problem, report.evidence
        local, hessian = report.cache
        sides = Sides.of(problem)
        blocks = _blocks(problem, state, local, sides)
        slope = evidence.objective_magnitude + evidence.constraint_magnitude
        metric = jnp.abs(diagonal(hessian)) + slope / state.scale * slope
        fixed = None if sides is None else sides.fixed
        system = System(blocks, hessian, metric, state.damping, state.shift, fixed)

        maxima = [block for block in blocks if isinstance(block, MaxBlock)]
        floors = [now.noise / b.total + f for b, f in zip(maxima, state.floors, strict=True)]
        least = _least_products(task, blocks, floors)
        predictor = system.direction(least, [0.0] * len(blocks))
        # Tiny slacks make the matrix so stiff that its rounding hides the weak curvature. The
        # active rows then keep a slack: being the same for all, it does not move the solution.
        kept = [
            jnp.minimum(
                jnp.maximum(K[2] * ratio(b.rounding(predictor.x), predictor.descent), floor / 10),
                K[6] * now.scale / b.total,
            )
            for b, floor in zip(maxima, state.floors, strict=True)
        ]
        floors = [now.noise / b.total + f for b, f in zip(maxima, kept, strict=True)]
        barrier, centring, corrections = _centre(system, predictor, least)
        least = _least_products(task, blocks, floors)
        targets = [
            jnp.where(b.present, barrier + low, 0) for b, low in zip(blocks, least, strict=True)
        ]

        escape = (now.residual <= task.tol) & (system.shift > 0)
        size = jnp.sqrt(system.metric * positive_or(jnp.abs(now.value), state.scale))
        push = jnp.where(escape, problem.eps**0.125 * size * irregular(problem.n, problem.dtype), 0)
        boundary = 1 - jnp.clip(centring, problem.eps**0.5, 1 - _BOUNDARY)
        noise = now.noise + jnp.where(escape, jnp.inf, 0) + K[4] * now.gap
        trial = search(
            system, state.x, _evaluator(problem, state), targets, corrections, push, boundary, noise
        )
        x, pairs = select(trial.accepted, (trial.x, trial.pairs), (state.x, state.pairs))

        gap = sum(jnp.sum(pair.slack * pair.multiplier) for pair in pairs)
        closing = (gap < problem.eps**0.25 * now.scale) & (task.smoothing is None)
        fading = [
            closing & (new.multiplier < _FADING * old.multiplier) & (new.slack > 4 * floor)
            for old, new, floor in zip(state.pairs, pairs, [*floors, 0.0], strict=False)
        ]
        fading[0] &= pairs[0].multiplier < jnp.max(pairs[0].multiplier)
        pairs = [_revive(pair, barrier, b.present) for pair, b in zip(pairs, blocks, strict=True)]
        if problem.constrained:
            fading[1] &= jnp.arange(fading[1].size) < problem.ineq.size
            unmet = now.infeasibility > task.tol
            if task.smoothing is not None:
                unmet = pairs[1].slack[-1] > 4 * floors[1]
            lengths = jax.lax.rsqrt(system.metric)
            adapted, pairs = penalty.adapt(
                state.penalty,
                blocks[1],
                predictor.pairs[1],
                pairs,
                unmet & (trial.length > K[5]),
                now.drift > problem.eps**0.55,
                gap,
                trial.fall,
                evidence.objective_magnitude + jnp.abs(evidence.point.normal),
                lengths,
            )
            adapted, pairs[1] = penalty.restate(problem, adapted, pairs[1], local, now)
            state = state._replace(penalty=adapted)

        # Damp the next step if this one had to be cut, and undamp it otherwise.
        cut = jnp.where(trial.accepted, trial.limit, 0)
        reach = ratio(predictor.descent, jnp.sum(system.metric * predictor.x**2))
        damping = jnp.where(cut < K[3], jnp.maximum(10 * state.damping, reach), state.damping / 100)
        state = state._replace(
            x=x,
            floors=tuple(kept),
            pairs=tuple(pairs),
            fading=tuple(fading),
            scale=jnp.maximum(jnp.where(trial.accepted, trial.fall, 0) + gap, state.scale / 10),
            damping=jnp.clip(damping, problem.eps, 1 / problem.eps),
            shift=system.shift,
            escapes=state.escapes + escape.astype(jnp.int32),
            length=jnp.where(trial.accepted, trial.length, 0),
        )
        if self.hessian == "exact":
            return state
        before = _gradient(local, point_of(problem, state, purified=False).multipliers)
        return state._replace(secant=(hessian, x - evidence.point.x, before))


def _least_products(task: Task, blocks: list[Block], floors: list[Array]) -> list[Array]:
    """By block, what slack times multiplier is to end at."""
    least = [f * b.pair.multiplier for f, b in zip([*floors, 0.0], blocks, strict=False)]
    if task.smoothing is None:
        return least
    smooth = [block.present for block in blocks]
    if task.problem.constrained:  # the equalities and the penalty's level are not smoothed
        smooth[1] &= jnp.arange(smooth[1].size) < task.problem.ineq.size
    return [jnp.where(rows, task.smoothing, low) for rows, low in zip(smooth, least, strict=True)]


def _blocks(
    problem: Problem, state: State, local: Linearization, sides: Sides | None
) -> list[Block]:
    (f, g, h), (df, dg, dh) = local
    blocks: list[Block] = [MaxBlock(f, df, state.pairs[0], jnp.ones((), problem.dtype))]
    if problem.constrained:
        rows, jacobian = (
            penalty_rows(g, h, state.penalty.units),
            penalty_rows(dg, dh, state.penalty.units),
        )
        blocks.append(MaxBlock(rows, jacobian, state.pairs[1], state.penalty.weight))
    if sides is not None:
        blocks.append(BoundBlock(sides.signs, sides.present, state.pairs[-1]))
    return blocks


def _evaluator(problem: Problem, state: State) -> Callable[[Array], tuple[Array, list[Array]]]:
    def evaluate(x: Array) -> tuple[Array, list[Array]]:
        x = problem.domain.project(jnp.where(jnp.isfinite(x), x, state.x))
        f, g, h = problem.values(x)
        return x, [f, penalty_rows(g, h, state.penalty.units)] if problem.constrained else [f]

    return evaluate


def _gradient(local: Linearization, multipliers: tuple[Array, Array, Array]) -> Array:
    return jnp.concatenate(multipliers) @ jnp.concatenate(local.jacobians)


def _mean_product(pairs: Any) -> Array:
    total = sum(jnp.sum(pair.slack * pair.multiplier) for pair in pairs)
    return total / sum(jnp.sum(pair.multiplier > 0).astype(pair.slack.dtype) for pair in pairs)


def _centre(
    system: System, predictor: Direction, least: list[Array]
) -> tuple[Array, Array, list[Array]]:
    """Mehrotra's barrier parameter, its ratio to the present one, and his second-order terms."""
    primal, dual = (1 / jnp.maximum(room, 1) for room in system.room(predictor))
    before = after = count = jnp.zeros_like(primal)
    for block, (ds, dz), low in zip(system.blocks, predictor.pairs, least, strict=True):
        s, z = block.pair
        before += jnp.sum(jnp.abs(s * z - low))
        after += jnp.sum(jnp.abs((s + primal * ds) * (z + dual * dz) - low))
        count += jnp.sum(block.present)
    centring = jnp.minimum(ratio(after, before), 1) ** 3
    # A gap far below the progress that is still being made would jam the iterate at a kink.
    blocked = K[0] * primal * (1 - primal) * predictor.descent
    barrier = jnp.maximum(centring * before, blocked) / count
    weight = jnp.minimum(1, jnp.minimum(primal, dual) / K[1])
    return barrier, centring, [weight * ds * dz for ds, dz in predictor.pairs]


def _revive(pair: Pair, barrier: Array, present: Array) -> Pair:
    """Keep multipliers from vanishing far ahead of the barrier parameter."""
    least = jnp.maximum(1e-3 * barrier / pair.slack, jnp.finfo(barrier.dtype).tiny ** 0.5 * 0)
    return Pair(pair.slack, jnp.where(present, jnp.maximum(pair.multiplier, least), 0))
