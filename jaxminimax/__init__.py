"""Minimise the maximum of smooth functions, inside `jit`, `vmap` and `grad`."""

from jaxminimax import problems, sets
from jaxminimax._analytic_center import AnalyticCenter, analytic_center
from jaxminimax._devices import shard_batch
from jaxminimax._each import each
from jaxminimax._gradient_mapping import GradientMapping, gradient_mapping
from jaxminimax._solution import Solution
from jaxminimax._solve import solve
from jaxminimax._solvers.augmented_lagrangian import AugmentedLagrangian
from jaxminimax._solvers.cms import CMS
from jaxminimax._solvers.css import CSS
from jaxminimax._solvers.gradient_method import GradientMethod
from jaxminimax._solvers.interior_point import InteriorPoint
from jaxminimax._solvers.max_css import MaxCSS
from jaxminimax._solvers.quasi_newton import QuasiNewton
from jaxminimax._solvers.subgradient import Subgradient
from jaxminimax._solvers.translational_cuts import TranslationalCuts
from jaxminimax._status import Status
from jaxminimax.adapters._fminimax import fminimax

__version__ = "0.1.0"

__all__ = [
    "CMS",
    "CSS",
    "AnalyticCenter",
    "AugmentedLagrangian",
    "GradientMapping",
    "GradientMethod",
    "InteriorPoint",
    "MaxCSS",
    "QuasiNewton",
    "Solution",
    "Status",
    "Subgradient",
    "TranslationalCuts",
    "analytic_center",
    "each",
    "fminimax",
    "gradient_mapping",
    "problems",
    "sets",
    "shard_batch",
    "solve",
]
