"""Differentiate a fit in the orthogonal variables in which it is solved.

The Hessian of a fit in raw powers or units has the square of its Jacobian's condition number. In
the variables of `Whitening`, the derivative loses only the digits that the residuals lose.
"""

import jax
from jax import Array

from jaxminimax._backend.cpu import accelerated
from jaxminimax._base.pytree import pytree
from jaxminimax._model.problem import Point, Problem
from jaxminimax._reformulate.chain import Reformulation
from jaxminimax._reformulate.whitening import (
    Whitening,
    affine_part,
    compositions_of,
    with_functions,
)
from jaxminimax._rows.rows import Rows


@pytree
class Basis(Reformulation):
    """x = `centre` + T (y - T^-1 `centre`), for a T that stands still while the parameters move.

    The other attributes are those of a `Whitening`.
    """

    centre: Array
    after: Array
    transform: Array
    inverse: Array
    changed: Array
    truncated: Array

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Basis | None":
        """The variables of kinks are left alone, as the active set knows them by their places."""
        if not (problem.domain.whole or problem.domain.boxed) or compositions_of(problem) is None:
            return None

        def found() -> "Basis":
            w = Whitening.of(problem, x, problem.own_count)
            assert w is not None
            return cls(x, w.after, w.transform, w.inverse, w.changed, w.truncated)

        return accelerated(found, heavy=False)

    def apply(self, problem: Problem) -> Problem:
        return with_functions(problem, self.changed, lambda: self._functions(problem))

    def _functions(self, problem: Problem) -> tuple[Rows, Rows, Rows]:
        compositions = compositions_of(problem)
        assert compositions is not None
        values, jacobian = affine_part(compositions, self.centre)
        after = self.after + (jacobian - jax.lax.stop_gradient(jacobian)) @ self.transform
        at_zero = values - after @ self.variables(problem, self.centre)
        maps = self.transform, self.inverse, self.changed, self.truncated
        return Whitening(compositions, at_zero, after, *maps).functions(problem)

    def variables(self, problem: Problem, x: Array) -> Array:
        return self.inverse @ x

    def forward(self, problem: Problem, point: Point) -> Point:
        return point._replace(x=self.inverse @ point.x)

    def back(self, problem: Problem, point: Point) -> Point:
        """For a change in the point."""
        return point._replace(x=self.transform @ point.x)
