"""Differentiate a fit in the orthogonal variables in which it is solved.

The Hessian of a fit in raw powers or units has the square of its Jacobian's condition number. In
the variables of `Whitening`, the derivative loses only the digits that the residuals lose.
"""

import dataclasses

import jax
from jax import Array

from jaxminimax._backend.cpu import accelerated
from jaxminimax._base.pytree import pytree
from jaxminimax._model.problem import Problem
from jaxminimax._reformulate.whitening import Whitening, affine_part, compositions_of
from jaxminimax._rows.rows import Rows


@pytree
class Basis(Whitening):
    """A whitening about `centre`, whose T stands still while the problem's parameters move.

    It holds no compositions, and takes those of each problem that it is applied to.
    """

    centre: Array

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Basis | None":
        """The variables of kinks are left alone, as the active set knows them by their places."""
        if not (problem.domain.whole or problem.domain.boxed) or compositions_of(problem) is None:
            return None

        def found() -> "Basis":
            arrays = jax.tree.leaves(Whitening.of(problem, x, problem.own_count))
            return cls((), *arrays, x)  # type: ignore[call-arg]

        return accelerated(found, heavy=False)

    def _functions(self, problem: Problem) -> tuple[Rows, Rows, Rows]:
        compositions = compositions_of(problem)
        assert compositions is not None
        values, jacobian = affine_part(compositions, self.centre)
        after = self.after + (jacobian - jax.lax.stop_gradient(jacobian)) @ self.transform
        values -= after @ self.variables(problem, self.centre)
        moving = dataclasses.replace(self, compositions=compositions, values=values, after=after)
        return Whitening._functions(moving, problem)
