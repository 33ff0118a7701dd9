"""Run a config, or what is left of it."""

import importlib.metadata
import importlib.util
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxminimax as jm
from jaxminimax.experiments import _config, _store
from jaxminimax.experiments._batch import Batches
from jaxminimax.experiments._catalogue import importing_from, source_digest
from jaxminimax.experiments._checks import ExperimentError
from jaxminimax.experiments._results import Results, load
from jaxminimax.experiments._toml import read_toml

_REMEDY = "Choose another folder with --output, or pass --overwrite."


def run(
    config: str | os.PathLike[str],
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Results:
    """Run the experiment that a TOML file describes, and store its results and plots.

    If the folder holds results of the same config, only what is missing is computed.

    Args:
        config: the path of the TOML file.
        output: the results folder; by default the config's `output`, or `results/NAME` for
            `NAME.toml`.
        overwrite: start again, and replace whatever results the folder holds.
        progress: report each batch on standard error.

    Raises:
        ExperimentError: if the config is not valid, or the folder holds something else.
    """
    path = Path(config).expanduser()

    def report(line: str) -> None:
        if progress:
            print(line, file=sys.stderr, flush=True)

    with importing_from(path.parent, Path.cwd()):
        try:
            settings = _config.checked(read_toml(path))
            named = settings.pop("output", Path("results", path.stem))
            folder = Path(named if output is None else output).expanduser()
            with jax.enable_x64(settings["precision"] == "float64"):
                _complete(settings, folder, overwrite, report)
            results = load(folder)
            _plot(results, report)
        except ExperimentError as error:
            raise ExperimentError(f"{path}: {error}") from error.__cause__
        except OSError as error:
            raise ExperimentError(f"{path}: cannot write the results: {error}") from error
    return results


def _complete(
    config: dict[str, Any], folder: Path, overwrite: bool, report: Callable[[str], None]
) -> None:
    cases, seeds, size = _config.cases(config), _config.seeds(config), config["batch_size"]
    environment = _environment()
    fresh = {
        "kind": "jaxminimax results",
        "format": _store.FORMAT,
        "config": config,
        "family_sha256": source_digest(config["family"]),
        **environment,
        "complete": False,
        "runs": [{"label": case.label, "sweep": case.sweep, "batches": []} for case in cases],
    }
    index = _resumed(folder, fresh) if _store.is_occupied(folder) and not overwrite else fresh
    count = -(-len(seeds) // size)
    missing = [
        (position, number)
        for position, entry in enumerate(index["runs"])
        for number in sorted(set(range(count)) - {batch["number"] for batch in entry["batches"]})
    ]
    total = count * len(cases)
    stored = total - len(missing)
    if stored:
        report(f"{stored} of {total} batches are already in {folder}")

    # Every case is checked before the folder is touched, so that a mistake costs no results.
    solvers = {}
    for position in sorted({position for position, _ in missing}):
        report(f"checking {cases[position]}")
        solvers[position] = Batches(config, cases[position], seeds)
    if index is fresh:
        _store.start_afresh(folder, index)
    for done, (position, number) in enumerate(missing, stored + 1):
        arrays, times = solvers[position].solve(seeds[number * size : (number + 1) * size])
        file = _store.write_batch(folder, position, number, arrays)
        changed = {key: value for key, value in environment.items() if value != index[key]}
        index["runs"][position]["batches"].append(
            {"number": number, "file": file} | times | changed
        )
        index["complete"] = done == total
        _store.write_index(folder, index)
        solved = (arrays["status"] == jm.Status.SOLVED).sum()
        report(f"[{done}/{total}] {cases[position]}: {solved} of {len(arrays['seed'])} solved")


def _resumed(folder: Path, fresh: dict[str, Any]) -> dict[str, Any]:
    """The folder's index, if it is of the same experiment, without any damaged batches."""
    if not (folder / _store.INDEX).exists():
        raise ExperimentError(f"{folder} holds other files. {_REMEDY}")
    try:
        index = _store.read_index(folder)
        differing = [key for key, value in fresh["config"].items() if index["config"][key] != value]
        edited = index["family_sha256"] != fresh["family_sha256"]
        for entry in index["runs"]:
            entry["batches"] = [b for b in entry["batches"] if _store.is_intact(folder / b["file"])]
    except ExperimentError as error:
        raise ExperimentError(f"{error} {_REMEDY}") from None
    except (KeyError, TypeError) as error:
        raise ExperimentError(f"{folder / _store.INDEX} is damaged: {error!r}. {_REMEDY}") from None
    if differing:
        keys = " and ".join(differing)
        raise ExperimentError(f"{folder} holds results of a config with other {keys}. {_REMEDY}")
    if edited:
        raise ExperimentError(f"{folder} holds results from before the family's edit. {_REMEDY}")
    return index


def _environment() -> dict[str, Any]:
    versions = {"python": platform.python_version(), "jaxminimax": jm.__version__}
    for name in ("jax", "jaxlib", "numpy", "optax"):
        versions[name] = importlib.metadata.version(name)
    return {"versions": versions, "devices": [d.device_kind for d in jax.local_devices()]}


def _plot(results: Results, report: Callable[[str], None]) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        report('No plots: they need matplotlib, from the plot extra (pip install ".[plot]").')
        return
    from jaxminimax.experiments._figures import write_figures

    write_figures(results)
