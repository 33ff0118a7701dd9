"""The families and solvers that a config can name."""

import contextlib
import hashlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jaxminimax as jm
from jaxminimax.experiments._checks import ExperimentError, hint

DEFAULT_SOLVER = "default"
SOLVERS = (
    DEFAULT_SOLVER,
    "InteriorPoint",
    "QuasiNewton",
    "MaxCSS",
    "CSS",
    "GradientMethod",
    "CMS",
    "TranslationalCuts",
    "Subgradient",
    "AugmentedLagrangian",
)


def _default_solver() -> None:
    """Whichever method `jm.solve` chooses from the shapes."""


def find_solver(name: str) -> Callable[..., Any]:
    """What builds the `solver` argument of `jm.solve`, for a name in `SOLVERS`."""
    return _default_solver if name == DEFAULT_SOLVER else getattr(jm, name)


def find_family(name: str) -> Callable[..., Any]:
    """A built-in family, or the function that `module:function` names."""
    if name in jm.problems.FAMILIES:
        return jm.problems.FAMILIES[name]
    module_name, colon, function_name = name.rpartition(":")
    if not colon:
        raise ExperimentError(
            f"family cannot be {name!r}. {hint(name, jm.problems.FAMILIES)} "
            'For your own, write "module:function".'
        )
    with explained(f"family {name!r}, sought beside the config and in this folder, did not import"):
        module = importlib.import_module(module_name.removesuffix(".py"))
    function = getattr(module, function_name, None)
    if not callable(function):
        functions = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise ExperimentError(
            f"family: {getattr(module, '__file__', module_name)} has no function "
            f"{function_name!r}. {hint(function_name, functions)}"
        )
    return function


def source_digest(name: str) -> str | None:
    """A hash of the module that holds a user's family, to notice that it was edited."""
    module = sys.modules.get(name.rpartition(":")[0].removesuffix(".py"))
    file = getattr(module, "__file__", None)
    if file is None:
        return None
    return hashlib.sha256(Path(file).read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def keywords(function: Callable[..., Any], skip: int = 0) -> dict[str, inspect.Parameter]:
    """The parameters of `function` after the first `skip`."""
    return dict(list(inspect.signature(function).parameters.items())[skip:])


@contextlib.contextmanager
def importing_from(*folders: Path) -> Iterator[None]:
    """Look for modules in `folders` first."""
    added = [str(folder.resolve()) for folder in folders]
    sys.path[:0] = added
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for entry in added:
            sys.path.remove(entry)


@contextlib.contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn any error into one line that says what failed, and where in the user's code."""
    try:
        yield
    except ExperimentError:
        raise
    except Exception as error:
        libraries = (str(Path(jm.__file__).parent), str(Path(contextlib.__file__).parent), "<")
        own = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if not frame.filename.startswith(libraries) and "site-packages" not in frame.filename
        ]
        place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        first_line = str(error).partition("\n")[0]
        raise ExperimentError(f"{what}: {type(error).__name__}{place}: {first_line}") from error
