"""Reference problems with known optima."""

from jaxminimax.problems._classics import CLASSICS, Classic

__all__ = ["CLASSICS", "Classic"]
