"""Whether an answer is right, by the model's values in NumPy and by the reference."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.composed.calls import Answer
from benchmarks.composed.model import Instance, Model
from benchmarks.composed.reference import Optimum, Reference

_TOLERANCE = {np.float64: 1e-6, np.float32: 1e-3}  # of the value and of the constraints
_SLOPE_TOLERANCE = {np.float64: 1e-3, np.float32: 2e-2}
_ROUNDINGS = 16  # of the point and the data, that an answer may be off by
_RESOLVED = 1e-4  # of the value: the most that those roundings change where it is resolved
_CLEAR = 1e-2  # of a slope: the most that two difference quotients differ by where it is clear
_STEPS = (1e-4, 1e-5, 1e-3, 1e-2)
_STEPS_OF_LARGE = (1e-5,)  # with many kinks, a longer step always crosses some
_LARGE = 200


class Verdict(NamedTuple):
    """`outcome` is "right", "wrong" or "unchecked"; or "missed" for a solve, "NaN" for a slope."""

    outcome: str
    detail: str = ""


class Judge:
    """Judges the answers to one instance."""

    def __init__(self, model: Model, reference: Reference, instance: Instance, dtype: Any) -> None:
        self._model, self._reference, self._instance, self._dtype = (
            model,
            reference,
            instance,
            dtype,
        )
        self._moved: dict[float, Optimum] = {}
        self.best = reference.solve(instance.data)
        self._scale = abs(self.best.value)

    def _length(self, x: np.ndarray) -> float:
        return float(np.linalg.norm(self._instance.units * x))

    @functools.cached_property
    def _noise(self) -> float:
        """What rounding the optimum and the data to the working precision does to the value."""
        rng, eps = np.random.default_rng(0), float(np.finfo(self._dtype).eps)

        def rounded(a: np.ndarray) -> np.ndarray:
            return a * (1 + eps * rng.uniform(-0.5, 0.5, a.shape))

        samples = (jax.tree.map(rounded, (self.best.x, self._instance.data)) for _ in range(3))
        return _ROUNDINGS * max(abs(self._model.value(*s) - self.best.value) for s in samples)

    @property
    def resolvable(self) -> bool:
        """Whether the precision resolves the optimum. If the reference failed, it is taken to."""
        return np.isnan(self._scale) or self._noise <= _RESOLVED * self._scale

    def _violation(self, x: np.ndarray) -> float:
        """The largest excess of a limit, over its change when x moves by its typical size."""
        excesses = self._model.excesses(x, self._instance.data)
        return max([0.0, *(np.max(e) / s for e, s in zip(excesses, self._spans, strict=True))])

    @functools.cached_property
    def _spans(self) -> list[float]:
        x, data, n = self.best.x, self._instance.data, self._model.n
        size = max(self._length(x), self._instance.length) / np.sqrt(n)
        moves = size * np.stack([np.ones(n), (-1) ** np.arange(n), np.sign(self._instance.probe)])
        here, *there = (
            self._model.excesses(point, data) for point in (x, *(x + moves), *(x - moves))
        )
        return [max(np.max(abs(rows[i] - row)) for rows in there) for i, row in enumerate(here)]

    def solve(self, answer: Answer) -> Verdict:
        sol, tolerance = answer.solution, _TOLERANCE[self._dtype]
        if sol.status != 0:
            excess = (sol.value - self.best.value) / self._scale
            return Verdict("missed", f"{excess:+.1e} after {sol.steps} steps: {sol.message[:70]}")
        x = np.asarray(sol.x, float)
        if not np.all(np.isfinite(x)):
            return Verdict("wrong", "x is not finite")
        if np.isnan(self._scale):
            return Verdict("unchecked", "Clarabel failed")
        value, violation = self._model.value(x, self._instance.data), self._violation(x)
        allowance = tolerance * self._scale + min(self._noise, self._scale / 100)
        excess, slack = value - self.best.value, self._violation(self.best.x)
        detail = f"{value:.9g} for {self.best.value:.9g}, violation {violation:.1e}"
        accurate = self.best.error <= allowance / 4 and slack <= tolerance / 10
        # A feasible point with a lower value refutes an answer, however it was found.
        refuted = excess > allowance and (accurate or slack <= 1e-12)
        if refuted or not violation <= tolerance:
            return Verdict("wrong", detail)
        if not abs(sol.value - value) <= tolerance * self._scale + self._noise:
            return Verdict("wrong", f"it reports {sol.value:.9g}, but has {detail}")
        if accurate and excess < -allowance and violation > max(10 * slack, 1e-12):
            return Verdict("wrong", f"it gains from its violation: {detail}")
        if not accurate or excess < -allowance:
            return Verdict("unchecked", f"{detail}, Clarabel's error {self.best.error:.1e}")
        return Verdict("right", detail)

    def value_slope(self, slope: Any) -> Verdict:
        return self._slope(slope, lambda optimum: optimum.value, abs, self._scale / 10)

    def x_slope(self, slope: Any) -> Verdict:
        """A scalar is the slope of `probe @ x`."""
        size = max(self._length(self.best.x), self._instance.length)
        tilt = 1e-6 * self._scale / size * self._instance.probe / np.sqrt(self._model.n)
        tilted = self._reference.solve(self._instance.data, tilt)
        if not self._length(tilted.x - self.best.x) <= 1e-3 * size:
            return Verdict("unchecked", "x is not clearly unique")
        probe = None if np.ndim(slope) else self._instance.probe
        return self._slope(slope, lambda optimum: optimum.x, self._length, size / 100, probe)

    def _at(self, step: float) -> Optimum:
        if step not in self._moved:
            data = jax.tree.map(lambda a, d: a + step * d, *self._instance[:2])
            self._moved[step] = self._reference.solve(data)
        return self._moved[step]

    @property
    def _one_sided(self) -> bool:
        return any(np.any(part.get("weight", 1) == 0) for part in self._instance.data.values())

    def _hides_a_kink(self) -> bool:
        """Whether the groups' weights are not unique, as when each group is fitted exactly.

        The two sides of a weight of zero then have different slopes, and the steps see only one.
        """
        if not self._one_sided or len(self._model.rows) < 2:
            return False
        offsets = 1e-5 * self._scale * np.random.default_rng(0).normal(size=self._model.rows[0])
        up, down = (self._reference.with_offsets(self._instance.data, s * offsets) for s in (1, -1))
        return up + down - 2 * self.best.value > _CLEAR * np.max(abs(offsets))

    def _quotients(self, of: Callable[[Optimum], Any], step: float) -> tuple[Any, Any, Any]:
        """An estimate of second order, and the two quotients that it comes from.

        The steps differ in length, so that a jump cannot pass for a slope. They go to both sides,
        unless that would make a weight negative.
        """
        other = step * (3 if self._one_sided else -2)
        first, second = ((of(self._at(h)) - of(self.best)) / h for h in (step, other))
        return (other * first - step * second) / (other - step), first, second

    def _slope(
        self,
        ours: Any,
        of: Callable[[Optimum], Any],
        norm: Callable[[Any], float],
        floor: float,
        probe: np.ndarray | None = None,
    ) -> Verdict:
        """Slopes are compared in `norm`, relative to their size plus `floor`."""

        def distance(slope: Any) -> float:
            return norm(ours - slope) if probe is None else abs(ours - probe @ slope)

        for step in _STEPS if self._model.n < _LARGE else _STEPS_OF_LARGE:
            slope, first, second = self._quotients(of, step)
            size, doubt = norm(slope) + floor, norm(first - second)
            if doubt <= _CLEAR * size:
                break
        else:
            return Verdict("unchecked", "the reference has no clear derivative")
        if not np.all(np.isfinite(ours)):
            return Verdict("NaN")
        allowance = _SLOPE_TOLERANCE[self._dtype] * size + 4 * doubt
        detail = f"off by {distance(slope) / size:.1e}, the reference by {doubt / size:.0e}"
        if distance(slope) <= allowance:
            return Verdict("right", detail)
        # A kink much nearer than the step shows only in a shorter one, and Clarabel's own error
        # in x can pass for a slope in all but a longer one.
        nearer = (q for shrink in (10, 100, 0.1, 0.01) for q in self._quotients(of, step / shrink))
        if any(distance(quotient) <= allowance for quotient in nearer):
            return Verdict("unchecked", "the reference's derivative depends on the step")
        if self._hides_a_kink():
            return Verdict("unchecked", "the optimum has a kink at a weight of zero")
        return Verdict("wrong", detail)
