"""Minimise the maximum of smooth functions, inside `jit`, `vmap` and `grad`."""

from jaxminimax import problems, sets
from jaxminimax._each import each
from jaxminimax._solution import Solution
from jaxminimax._solve import solve
from jaxminimax._solvers.interior_point import InteriorPoint
from jaxminimax._status import Status

__version__ = "0.1.0"

__all__ = [
    "InteriorPoint",
    "Solution",
    "Status",
    "each",
    "problems",
    "sets",
    "solve",
]

_LATER = {
    "gradient_mapping": "_gradient_mapping",
    "GradientMethod": "_solvers.gradient_method",
    "CSS": "_solvers.css",
    "MaxCSS": "_solvers.max_css",
    "CMS": "_solvers.cms",
    "TranslationalCuts": "_solvers.translational_cuts",
    "analytic_center": "_analytic_center",
    "Subgradient": "_solvers.subgradient",
    "AugmentedLagrangian": "_solvers.augmented_lagrangian",
    "fminimax": "adapters._fminimax",
    "shard_batch": "_devices",
}


def __getattr__(name: str) -> object:
    import importlib

    if name not in _LATER:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"jaxminimax.{_LATER[name]}"), name)
