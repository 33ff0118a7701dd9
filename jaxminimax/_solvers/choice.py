"""The solver for `solver=None`."""

from jaxminimax._problem import Problem
from jaxminimax._solvers.base import Solver
from jaxminimax._solvers.interior_point import InteriorPoint


def choose(problem: Problem) -> Solver:
    return InteriorPoint()
