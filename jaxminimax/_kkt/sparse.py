"""A problem's derivatives and Newton matrix in sparse storage, where that pays."""

import jax
from jax import Array

from jaxminimax._base.compiling import KEPT_COMPILATIONS, Recent
from jaxminimax._jaxpr.signature import Data, digest, signature
from jaxminimax._kkt.form import Centred, Form, Linearization, Matrix
from jaxminimax._kkt.frontal import Arrangement, Frontal, Refined
from jaxminimax._kkt.system import System
from jaxminimax._linalg.sparse.matrix import entries
from jaxminimax._model.problem import Problem
from jaxminimax._sparsity.derivatives import Derivatives, Sparsity

_ADVANTAGE = 3  # by which the estimated cost must beat that of dense matrices
_WOODBURY = 1000  # variables from which a few dense rows are worth their loss of accuracy
_FILLED = 0.25
_COPIES = 8  # arrays the size of the derivatives' entries that are alive at once

_found: Recent[tuple[Arrangement | None]] = Recent(KEPT_COMPILATIONS)


class _Uncentred(Centred):
    """The matrix holds J, and the level beside it."""

    def diagonal(self) -> Array:
        return self.stiffness @ self.jacobian**2 if self.stiffness.size > 1 else 0 * self.mean


class SparseForm(Form):
    storage = "sparse matrices"

    def __init__(self, problem: Problem, arrangement: Arrangement) -> None:
        super().__init__(problem)
        x = jax.ShapeDtypeStruct((problem.n,), problem.dtype)
        self.arrangement = arrangement
        self.derivatives = Derivatives(arrangement.sparsity, problem.functions, x)

    @classmethod
    def of(cls, problem: Problem) -> "SparseForm | None":
        """None if dense matrices are as good."""
        x = jax.ShapeDtypeStruct((problem.n,), problem.dtype)
        key, data = signature(jax.make_jaxpr(problem.values)(x), Data.ARRAYS)
        (arrangement,) = _found.get((key, *map(digest, data)), lambda: (_arranged(problem),))
        return None if arrangement is None else cls(problem, arrangement)

    @property
    def separable(self) -> bool:
        """Whether the Hessian is diagonal."""
        rows, columns = entries(self.arrangement.sparsity.hessian.pattern.matrix)
        return bool((rows == columns).all()) and not self.arrangement.sparsity.hubs

    @property
    def entries(self) -> int:
        """How many numbers a step holds at once."""
        sparsity = self.arrangement.sparsity
        products = sum(
            c.passes * sum(c.pattern.shape) for c in (*sparsity.jacobians, sparsity.hessian)
        )
        return self.arrangement.plan.entries + products + _COPIES * self.arrangement.owners.size

    def linearize(self, x: Array) -> Linearization:
        (f, df), (g, dg), (h, dh) = self.derivatives.linearize(x)
        return Linearization((f, g, h), (df, dg, dh))

    def hessian(self, x: Array, multipliers: tuple[Array, Array, Array]) -> Matrix:
        return self.derivatives.hessian(x, multipliers)

    def system(
        self, hessian: Matrix, centred: Centred, local: Linearization, weights: tuple[Array, Array]
    ) -> System:
        kind = Refined if self.arrangement.apart.size else Frontal
        return kind(self.arrangement, hessian, local.jacobians, (centred.stiffness, *weights))

    def centred(self, jacobian: Matrix, stiffness: Array) -> Centred:
        return _Uncentred(jacobian, stiffness)


def _arranged(problem: Problem) -> Arrangement | None:
    n, count = problem.n, sum(rows.size for rows in problem.functions)
    if not problem.twice_differentiable():
        return None
    sparsity = Sparsity.of(problem.functions, jax.ShapeDtypeStruct((n,), problem.dtype))
    if sparsity is None:
        return None
    filled = sum(colouring.pattern.rows.size for colouring in sparsity.jacobians)
    if n <= _WOODBURY and filled > n + _FILLED * count * n:
        return None
    arrangement = Arrangement(sparsity)
    return arrangement if _ADVANTAGE * arrangement.plan.work < n**2 * (count + n / 3) else None
