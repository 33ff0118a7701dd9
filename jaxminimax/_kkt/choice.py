"""Whether a problem's matrices are kept sparse."""

from typing import TYPE_CHECKING

from jaxminimax._model.problem import Problem
from jaxminimax._sparsity.pinning import SPARSE_FROM

if TYPE_CHECKING:
    from jaxminimax._kkt.eliminated import EliminatedForm
    from jaxminimax._kkt.sparse import SparseForm

_MODERATE = 1000  # of the user's variables; with more, a pattern in them is always looked for
_FILLED = 0.1  # data for each pair of a user's variable and a kink, from which they count as dense


def sparse_form(problem: Problem) -> "SparseForm | EliminatedForm | None":
    """None where dense matrices are as good, or no pattern is found."""
    if problem.n < SPARSE_FROM or problem.matrices:
        return None
    from jaxminimax._kkt.eliminated import EliminatedForm  # SciPy is slow to import
    from jaxminimax._kkt.sparse import SparseForm

    if not problem.extras:
        return SparseForm.of(problem)
    n, bulk = problem.own_count, max(rows.bulk for rows in problem.functions)
    if n < SPARSE_FROM or (n <= _MODERATE and bulk >= _FILLED * n * (problem.n - n)):
        return EliminatedForm.of(problem)
    return SparseForm.of(problem) or EliminatedForm.of(problem)
