"""Build a batch of a family's instances, and solve it on every device."""

import dataclasses
import time
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

import jaxminimax as jm
from jaxminimax.experiments._catalogue import explained, find_family, find_solver
from jaxminimax.experiments._checks import ExperimentError
from jaxminimax.experiments._config import Case
from jaxminimax.problems import Instance

_STORED = (
    "x",
    "value",
    "components",
    "weights",
    "ineq_multipliers",
    "eq_multipliers",
    "normal",
    "residual",
    "lower_bound",
    "status",
    "steps",
    "history",
)


class Batches:
    """Solves one case for any seeds. Building it finds what is wrong with the case."""

    def __init__(self, config: dict[str, Any], case: Case, seeds: Sequence[int]) -> None:
        self._config, self._case = config, case
        self._family = find_family(config["family"])
        self._compiled: dict[int, Callable[..., Any]] = {}
        first = self._instance(seeds[0])
        data = self._data(first)
        self._shapes = jax.tree.map(np.shape, data)
        self._template = template = dataclasses.replace(first, x0=None, args=None, domain=None)
        if len(seeds) > 1:
            self._stack(seeds[1:2])
        with explained(f"solver {case} is not valid"):
            solver = find_solver(case.solver)(**case.constants)

        def solve(data: dict[str, Any]) -> dict[str, Any]:
            options = {"solver": solver, "history": config["history"]} | case.options
            solution = template.solve(**data, **options)
            return {name: getattr(solution, name) for name in _STORED}

        mesh = Mesh(jax.local_devices(), ("batch",), axis_types=(AxisType.Auto,))
        self._solve = jax.jit(jm.shard_batch(solve, mesh=mesh, chunk_size=None))
        size = min(len(seeds), config["batch_size"])
        batch = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype), data)
        with explained(f"{case} cannot solve {config['family']}"):
            self._solve.trace(batch)

    def solve(self, seeds: Sequence[int]) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """The results by name, with the seeds as their first axis, and the time that they took."""
        batch = self._stack(seeds)
        start = time.perf_counter()
        with explained(f"{self._case} failed on {len(seeds)} seeds at once (see batch_size)"):
            if len(seeds) not in self._compiled:
                self._compiled[len(seeds)] = self._solve.lower(batch).compile()
            compiled = time.perf_counter()
            fields = jax.block_until_ready(self._compiled[len(seeds)](batch))
        times = {"seconds": time.perf_counter() - compiled, "compile_seconds": compiled - start}
        arrays = {
            jax.tree_util.keystr(key, simple=True, separator="/"): np.asarray(leaf)
            for key, leaf in jax.tree.leaves_with_path(fields)
        }
        return {"seed": np.array(seeds)} | arrays, times

    def _instance(self, seed: int) -> Instance:
        name = self._config["family"]
        with explained(f"family {name!r} failed for seed {seed} and {self._case.parameters}"):
            instance = self._family(seed, **self._case.parameters)
        if not isinstance(instance, Instance):
            raise ExperimentError(
                f"family {name!r} returned a {type(instance).__name__}. It must return "
                "jm.problems.Instance(fun, x0, args)."
            )
        return instance

    def _data(self, instance: Instance) -> dict[str, Any]:
        """What may differ between seeds, in the config's precision."""

        def convert(leaf: Any) -> np.ndarray:
            array = np.asarray(leaf)
            if array.dtype.kind not in "biufc":
                raise ExperimentError(
                    f"family {self._config['family']!r} put {leaf!r:.40} into x0, args or domain, "
                    "which can hold only numbers and arrays."
                )
            floating = array.dtype.kind == "f"
            return array.astype(self._config["precision"], copy=False) if floating else array

        data = {"x0": instance.x0, "args": instance.args, "domain": instance.domain}
        return jax.tree.map(convert, data)

    def _stack(self, seeds: Sequence[int]) -> dict[str, Any]:
        rows = []
        for seed in seeds:
            instance = self._instance(seed)
            rows.append(self._data(instance))
            stated = dataclasses.replace(instance, x0=None, args=None, domain=None)
            if not _same(stated, self._template):
                raise ExperimentError(
                    f"family {self._config['family']!r} has other functions for seed {seed} than "
                    "for the first seed. Pass what depends on the seed through args."
                )
            if not _same(jax.tree.map(np.shape, rows[-1]), self._shapes):
                raise ExperimentError(
                    f"family {self._config['family']!r} has other shapes for seed {seed} than for "
                    "the first seed. Pad them to one size, or make the size a parameter."
                )
        return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def _same(a: Any, b: Any, depth: int = 12) -> bool:
    """Whether two values are alike, taking two evaluations of one `lambda` to be so.

    `depth` ends the comparison of functions that refer to themselves.
    """
    if a is b:
        return True
    if type(a) is not type(b) or not depth:
        return False
    if isinstance(a, np.ndarray | jax.Array):
        return np.array_equal(a, b)
    left, right = _parts(a), _parts(b)
    if left is None or right is None:
        return bool(a == b)
    return len(left) == len(right) and all(
        _same(one, other, depth - 1) for one, other in zip(left, right, strict=True)
    )


def _parts(value: Any) -> Sequence[Any] | None:
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells]
    if isinstance(value, dict):
        return list(value.items())
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return value if isinstance(value, list | tuple) else None
