"""A model's optimum by CVXPY and Clarabel."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

from benchmarks.composed.designs import matrix_of
from benchmarks.composed.model import Model
from benchmarks.composed.part import Data, as_rows

_PARAMETERS = 10_000  # numbers, up to which a problem is stated once for all its instances
_GRID = 32  # points of an interval that are always held
_SLOTS = 64  # for the latest peaks
_ROUNDS = 25
_DUAL_RESIDUAL = 1e-7  # beyond this, the dual objective is no bound
_SETTINGS = {
    "tol_gap_abs": 1e-13,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
    "tol_ktratio": 1e-10,
    "max_threads": 1,
    "accept_unknown": True,
}
# Tried in turn, until the optimum is accurate.
_VARIANTS = (
    {},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-11},
    {"max_step_fraction": 0.9, "equilibrate_enable": False},
)
_ACCURATE = 1e-8


class Optimum(NamedTuple):
    """`value` is NumPy's at `x`, and `error` its distance from the primal and dual objectives."""

    x: np.ndarray
    value: float
    error: float


class Reference:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._stated: tuple[Data, cp.Problem, Any] | None = None

    def solve(self, data: Data, tilt: np.ndarray | None = None) -> Optimum:
        """`tilt` is the gradient of a linear term that is added to the objective."""
        tilt = np.zeros(self._model.n) if tilt is None else tilt
        found = []
        for variant in _VARIANTS:
            solve = self._exchange if self._model.curve else self._finite
            found.append(solve(data, tilt, _SETTINGS | variant))
            if found[-1].error <= _ACCURATE * abs(found[-1].value):
                break
        return min(found, key=lambda optimum: optimum.error)

    def with_offsets(self, data: Data, offsets: np.ndarray) -> float:
        """The optimal value if these are added to the groups' losses."""
        numbers = self._numbers(data) | {"tilt": {"gradient": np.zeros(self._model.n)}}
        problem, _ = _state(self._model, numbers, cp.Variable(self._model.n), offsets)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return problem.solve(cp.CLARABEL, **_SETTINGS)

    def _finite(self, data: Data, tilt: np.ndarray, settings: Data) -> Optimum:
        return self._optimum(data, tilt, *self._clarabel(data, tilt, settings))

    def _exchange(self, data: Data, tilt: np.ndarray, settings: Data) -> Optimum:
        """Cutting planes: the error's peaks join the points that are held."""
        curve, shape = self._model.curve, data["curve"]
        grid = np.linspace(-1, shape["end"], _GRID)
        latest = np.linspace(-1, shape["end"], _SLOTS + 2)[1:-1]
        for _ in range(_ROUNDS):
            points = np.append(grid, latest)
            held = {
                "columns": curve.columns(np, points, self._model.n),
                "heights": curve.height(np, points, shape),
            }
            x, *objectives = self._clarabel(data | {"curve": held}, tilt, settings)
            if not np.all(np.isfinite(x)):
                break
            peaks, errors = curve.peaks(x, shape)
            inside = held["columns"] @ x - held["heights"]
            level = max(inside.max(), 0) if curve.role == "ineq" else abs(inside).max()
            if errors.max() <= level + 1e-12:
                break
            latest = np.append(peaks[errors > level - 1e-3], latest)[:_SLOTS]
        return self._optimum(data, tilt, x, *objectives)

    def _optimum(
        self, data: Data, tilt: np.ndarray, x: np.ndarray, primal: float, gap: float
    ) -> Optimum:
        if not np.all(np.isfinite(x)):
            return Optimum(x, np.nan, np.inf)
        value = self._model.value(x, data)
        return Optimum(x, value, abs(value + tilt @ x - primal) + gap)

    def _clarabel(
        self, data: Data, tilt: np.ndarray, settings: Data
    ) -> tuple[np.ndarray, float, float]:
        """The point, the primal objective and the duality gap."""
        problem, x = self._problem(self._numbers(data) | {"tilt": {"gradient": tilt}})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the gap tells how accurate the result is
            conic, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=settings)
            result = chain.solve_via_data(problem, conic, solver_opts=dict(settings))
            try:
                problem.unpack_results(result, chain, inverse)
            except cp.SolverError:
                return np.full(x.size, np.nan), np.nan, np.inf
        if x.value is None:
            return np.full(x.size, np.nan), np.nan, np.inf
        gap = abs(result.obj_val - result.obj_val_dual)
        return x.value, problem.solution.opt_val, gap if result.r_dual < _DUAL_RESIDUAL else np.inf

    def _numbers(self, data: Data) -> Data:
        """The data in at most two axes, with the root of each scalar weight."""
        numbers = {name: dict(entries) for name, entries in data.items()}
        if self._model.loss:
            for name, width in ("design", self._model.n), ("loss", self._model.rows[-1]):
                numbers[name] = {key: a.reshape(-1, width) for key, a in data[name].items()}
        for entries in numbers.values():
            if np.ndim(entries.get("weight", [])) == 0:
                entries["root"] = np.sqrt(entries["weight"])
        return numbers

    def _problem(self, numbers: Data) -> tuple[cp.Problem, Any]:
        model = self._model
        if model.raw:
            return _state(model, numbers, _whitening(numbers) @ cp.Variable(model.n))
        if model.n > 130 or sum(map(np.size, jax.tree.leaves(numbers))) > _PARAMETERS:
            return _state(model, numbers, cp.Variable(model.n))
        if self._stated is None:
            parameters = {
                name: {k: cp.Parameter(np.shape(a), nonneg=k == "weight") for k, a in part.items()}
                for name, part in numbers.items()
            }
            self._stated = parameters, *_state(model, parameters, cp.Variable(model.n))
        parameters, problem, x = self._stated
        for name, part in numbers.items():
            for key, value in part.items():
                parameters[name][key].save_value(np.asarray(value))
        return problem, x


def _whitening(numbers: Data) -> np.ndarray:
    """The change of variables that makes the design, with its ridge, orthogonal."""
    matrix = matrix_of(numbers["design"])
    ridge = sum(part.get("root", 0.0) for part in numbers.values()) * np.eye(matrix.shape[1])
    return np.linalg.inv(np.linalg.qr(np.vstack([matrix, ridge]), mode="r"))


def _state(model: Model, data: Data, x: Any, offsets: Any = 0) -> tuple[cp.Problem, Any]:
    constraints = []

    def stated(result: Any) -> Any:
        """A part may return constraints on variables of its own with its expression."""
        expression, own = result if isinstance(result, tuple) else (result, [])
        constraints.extend(own)
        return expression

    if model.curve:
        errors = data["curve"]["columns"] @ x - data["curve"]["heights"]
    if model.loss:
        *groups, width = model.rows
        predicted = model.design.conic(x, data["design"])
        predictions = cp.Variable(predicted.size)
        constraints.append(predictions == predicted)
        table = as_rows(predictions, width)
        if groups and table.shape[0] == 1:
            table = np.ones((*groups, 1)) @ table
        losses = stated(model.loss.conic(table, data["loss"]))
        objective = cp.max(losses + offsets) if groups else cp.sum(losses)
        constraints += [errors <= 0] if model.curve else []
    else:
        level = cp.Variable()
        constraints += [errors <= level, -errors <= level]
        objective = cp.square(level) if model.curve.role == "squared" else level
    for part in model.penalties:
        objective += stated(part.conic(x, data[part.name]))
    for part in model.limits:
        rows = stated(part.conic(x, data[part.name]))
        constraints.append(rows == 0 if "eq" in part.traits else rows <= 0)
    return cp.Problem(cp.Minimize(objective + data["tilt"]["gradient"] @ x), constraints), x
