"""The Newton system of the barrier problem, reduced to x and made positive definite.

The level t, the slacks and the multipliers are eliminated, which leaves

    H + (J - g)' D (J - g) + A' W A + the bounds' diagonal.

H is the Lagrangian's Hessian, J the components' Jacobian, D their weights over their slacks, and g
the D-weighted mean gradient. `constraints` defines A' W A. Up to five solves with the same factor
remove the error that its softening leaves. An ill-conditioned linear problem is factorised twice,
the second time as seen through the first factor, which restores the digits that forming it loses.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.numerics import positive_or
from jaxminimax._driver.solver import Task
from jaxminimax._kkt.form import DenseForm, Form, Linearization, Matrix
from jaxminimax._measure.evidence import Evidence
from jaxminimax._measure.optimality import Assessment
from jaxminimax._solvers.interior_point.blocks import Block, BoundBlock, MaxBlock
from jaxminimax._solvers.interior_point.constraints import ConstraintBlock
from jaxminimax._solvers.interior_point.matrices import MatrixBlock, scalar_part
from jaxminimax._solvers.interior_point.state import Pair, Sides, State, folded

_SHIFT_GROWTH = 4.0
_UNSHIFTED = 2  # attempts that put a failure down to rounding, and leave H as it is
_SHARP_REACH = 1e-3  # of x: how far rounding may move it in one step
_BOWL = 1e-4  # the curvature's part in the work, which counts at the objective's own minimum
_PASSES = 5
_DIVERGED = 1.2  # the growth in what a pass leaves. Rows that contradict each other stay near 1
_WILD = 100.0  # a pass that moves a multiplier by this many times its usual size


class Direction(NamedTuple):
    x: Array
    pairs: tuple[Pair, ...]
    descent: Array  # the barrier function's derivative along x, negated
    curvature: Array  # the size of its second derivative
    leftover: Array  # the violation that the linearised constraints keep
    passes: Array  # how many solves that took
    diverged: Array  # whether the last of them left more than the one before


class _Pass(NamedTuple):
    """A solution of the softened system, on its way to that of the true one."""

    x: Array
    forces: Array  # the change in the constraints' multipliers
    drift: Array  # the last pass's part in that
    miss: Array  # what the rows are left with
    size: Array
    passes: Array
    useful: Array
    diverged: Array


class Newton:
    """The factorised matrix H + sum of the blocks' terms + corrections.

    Attributes:
        top: the components' block.
        rows: the constraints' block, if there are any.
        matrices: the blocks of matrix inequalities.
        blocks: these and the bounds' block, in the order of `State.pairs`.
        shift: the multiple of H's absolute row sums that was added to correct the inertia.
        safety: the multiple of the diagonal's rounding error that was added.
        metric: a positive diagonal in the units of H.
        rebalances: whether `balanced` takes one more solve, or None if it never does.
    """

    def __init__(
        self,
        task: Task,
        form: Form,
        state: State,
        local: Linearization,
        hessian: Matrix,
        evidence: Evidence,
        now: Assessment,
    ) -> None:
        problem, eps, sides = task.problem, task.problem.eps, Sides.of(task.problem)
        self.fixed = None if sides is None else sides.fixed
        self.hessian = None if problem.linear else hessian
        pairs = zip(problem.matrices, state.pairs[1 + bool(state.funnel) :], strict=False)
        self.matrices = [MatrixBlock(rows, local.jacobians[1], p, state.x) for rows, p in pairs]
        local = scalar_part(problem, local)
        self.top = MaxBlock(form, local.values[0], local.jacobians[0], state.pairs[0])
        bounds = [] if sides is None else [BoundBlock(sides.signs, sides.present, state.pairs[-1])]
        bound_stiffness = sum(block.diagonal() for block in bounds)

        slope, scale = evidence.objective_magnitude + evidence.constraint_magnitude, state.scale
        curvature = jnp.abs(form.diagonal(hessian))
        self.rows, weights = None, (state.x[:0], state.x[:0])
        if state.funnel is not None:
            # A variable that only the constraints hold may have no slope or curvature of its own.
            reach = jnp.abs(state.x) + state.funnel.lengths
            free = None if sides is None else ~sides.fixed
            work = (slope + _BOWL * curvature * reach) * reach
            self.work = positive_or(jnp.mean(work, where=free), scale)
            metric = curvature + (slope + self.work / reach) / reach
            give = self._free(1 / (metric + bound_stiffness))
            self.rows = ConstraintBlock(local, state.pairs[1], state.funnel, give, state.x)
            weights = folded(self.rows.stiffness, problem.scalar_count, signed=False)
        else:
            if problem.linear:
                # Once sharp, only the damping bounds a step that nothing depends on.
                extent = jnp.sum(slope * (jnp.abs(state.x) + jnp.abs(state.x - task.origin)))
                scale = jnp.maximum(scale, jnp.where(state.sharp, _SHARP_REACH * extent, 0))
            metric = curvature + slope / scale * slope
        self.blocks: list[Block] = [self.top, *filter(None, [self.rows]), *self.matrices, *bounds]
        diagonal = curvature + sum(block.diagonal() for block in self.blocks)
        self.metric = positive_or(metric, positive_or(diagonal, 1))
        root = jnp.sqrt(self.metric)
        row_sums = root * (abs(hessian) @ self._free(1 / root))
        # The least damping must not hold back a variable that has curvature of its own.
        most = jnp.where(state.damping > eps, jnp.inf, positive_or(curvature / 100, jnp.inf))
        rounding, added = (
            eps * diagonal,
            bound_stiffness + jnp.minimum(state.damping * self.metric, most),
        )
        if sides is not None:  # a fixed variable is made so stiff that it does not move
            added = jnp.where(sides.fixed, float(jnp.finfo(problem.dtype).max) ** 0.9, added)

        def safety(count: Array) -> Array:
            return jnp.where(count == 0, 1, problem.n * (1 + 3 * count)).astype(problem.dtype)

        def shift(count: Array) -> Array:
            first = jnp.maximum(state.shift / _SHIFT_GROWTH**2, eps**0.25)
            growth = _SHIFT_GROWTH ** (count - _UNSHIFTED).astype(problem.dtype)
            return jnp.where(count < _UNSHIFTED, 0, first * growth)

        stiffened = sum((block.gram for block in self.matrices), hessian)
        self.system = self.plain = form.system(stiffened, self.top.centred, local, weights)
        self.factor, count = self.plain.corrected(
            lambda k: added + safety(k) * rounding + shift(k) * row_sums,
            first=jnp.where(state.shift > 0, _UNSHIFTED - 1, 0),
        )
        self.shift, self.safety, self.final = shift(count), safety(count), self.factor
        self.rebalances: Array | None = None
        if (
            problem.linear
            and not self.matrices
            and (
                sharpened := form.sharpened(
                    self.factor, self.top.centred, local, weights, state.sharp
                )
            )
        ):
            # What is left of the rounding error. The multipliers' error grows by its reciprocal.
            self.system, self.final = sharpened, sharpened.factor(added + eps**0.3 * rounding)
            self.rebalances = state.sharp
        elif self.matrices:
            self.rebalances = (state.damping < eps**0.5) & (state.shift == 0)
        elif self.rows is not None and not isinstance(form, DenseForm):
            # Long chains of rows leave the multipliers behind a gap that has closed.
            self.rebalances = (now.gap < task.tol * now.scale) & (self.shift == 0)

    def _free(self, vector: Array) -> Array:
        return vector if self.fixed is None else jnp.where(self.fixed, 0, vector)

    def _move(self, gradient: Array) -> Array:
        return -self._free(self.system.solve(self.final, self._free(gradient)))

    def direction(
        self,
        targets: Sequence[Array],
        errors: Sequence[Array | float],
        push: Array | float = 0.0,
        refine: bool = False,
    ) -> Direction:
        """The step towards slack * multiplier = target, allowing for the rows' nonlinear errors."""
        parts = list(zip(self.blocks, targets, errors, strict=True))
        barriers = [
            (b, t, *b.force(t, e)) for b, t, e in parts if not isinstance(b, ConstraintBlock)
        ]
        gradient = jnp.asarray(sum(force for _, _, force, _ in barriers) + push)
        if (rows := self.rows) is None:
            step = self._move(gradient)
        else:
            found = self._constrained(rows, gradient, rows.miss(targets[1], errors[1]), refine)
            step = found.x
        pairs = [block.respond(target, offset, step) for block, target, _, offset in barriers]
        descent = -jnp.sum(gradient * step)
        if rows is None:
            zero = jnp.zeros_like(descent)
            return Direction(step, tuple(pairs), descent, descent, zero, zero, jnp.bool_(False))

        change, units = rows.respond(targets[1], found.forces), rows.funnel.units
        image = rows.times(step)
        stored = jnp.sum(rows.pair.multiplier * rows.nearness * change.slack**2)
        curvature = jnp.abs(descent - (rows.pair.multiplier + found.forces) @ image + stored)
        descent += (targets[1] * rows.nearness) @ change.slack
        descent -= rows.funnel.weight * (rows.residual / units) @ ((image + change.slack) / units)
        curvature = jnp.where(rows.funnel.restoring, jnp.abs(descent), curvature)
        if refine:  # rows that contradict each other leave multipliers that grow with every pass
            usual = jnp.abs(rows.pair.multiplier) + self.work / units
            wild = jnp.any(jnp.abs(found.drift) > _WILD * usual) & ~found.useful
            drift = jnp.where(wild & ~rows.present & ~rows.funnel.restoring, found.drift, 0)
            change = change._replace(multiplier=found.forces - found.passes * drift)
        pairs.insert(1, change)
        return Direction(
            step, tuple(pairs), descent, curvature, found.size, found.passes, found.diverged
        )

    def _constrained(
        self, rows: ConstraintBlock, gradient: Array, miss: Array, refine: bool
    ) -> _Pass:
        """Each further pass removes what the softening let the rows keep in the one before."""

        def again(last: _Pass) -> _Pass:
            first = last.passes == 0
            forces = jnp.where(first, rows.pair.multiplier, 0) + rows.stiffness * last.miss
            step = self._move(jnp.where(first, gradient, 0) + rows.gradient(forces))
            drift = rows.stiffness * (rows.times(step) + last.miss)
            miss = rows.softness * drift
            size = rows.norm(miss)
            trend = size < last.size / 2, size > _DIVERGED * last.size
            return _Pass(
                last.x + step, last.forces + drift, drift, miss, size, last.passes + 1, *trend
            )

        zero, none = jnp.zeros_like(rows.violation), jnp.zeros_like(miss)
        start = _Pass(
            jnp.zeros_like(gradient),
            none,
            none,
            miss,
            zero + jnp.inf,
            zero,
            jnp.bool_(True),
            jnp.bool_(False),
        )
        if not refine:
            return again(start)
        return jax.lax.while_loop(
            lambda last: last.useful & (last.size > rows.enough) & (last.passes < _PASSES),
            again,
            start,
        )

    def balanced(self, direction: Direction) -> Direction:
        """The direction with multipliers rid of the error that a stiff matrix leaves in them."""
        if self.rebalances is None:
            return direction

        def refined() -> tuple[Pair, ...]:
            changes: list[Any] = list(zip(self.blocks, direction.pairs, strict=True))
            miss = sum(b.gradient(b.pair.multiplier + change.multiplier) for b, change in changes)
            miss += 0 if self.hessian is None else self.hessian @ direction.x
            step = -self._free(self.plain.solve(self.factor, self._free(jnp.asarray(miss))))
            return tuple(Pair(ds, dz + block.strain(step)) for block, (ds, dz) in changes)

        pairs = jax.lax.cond(self.rebalances, refined, lambda: direction.pairs)
        return direction._replace(pairs=pairs)

    def room(self, direction: Direction) -> tuple[Array, Array]:
        """1 / the longest steps that keep the slacks, and the multipliers, positive."""
        primal = dual = jnp.zeros_like(direction.descent)
        for block, change in zip(self.blocks, direction.pairs, strict=True):
            primal, dual = map(jnp.maximum, (primal, dual), block.room(change))
        return primal, dual
