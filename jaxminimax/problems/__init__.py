"""Reference problems: classics with published optima, and seeded families of any size."""

from jaxminimax.problems._classics import CLASSICS, Classic
from jaxminimax.problems._families import (
    FAMILIES,
    chebyshev,
    enclosing_ball,
    fir_lowpass,
    geometric_program,
    logistic_groups,
    matrix_game,
    quadratics,
    separable,
)
from jaxminimax.problems._instance import Instance

__all__ = [
    "CLASSICS",
    "FAMILIES",
    "Classic",
    "Instance",
    "chebyshev",
    "enclosing_ball",
    "fir_lowpass",
    "geometric_program",
    "logistic_groups",
    "matrix_game",
    "quadratics",
    "separable",
]
