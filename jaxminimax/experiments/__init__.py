"""Batched experiments, described by a TOML file and stored in a folder."""

from jaxminimax.experiments._checks import ExperimentError
from jaxminimax.experiments._results import Results, Run, load
from jaxminimax.experiments._runner import run

__all__ = ["ExperimentError", "Results", "Run", "load", "run"]
