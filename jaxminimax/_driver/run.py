"""One run of a solver on the rows at hand, through the last link of the chain.

That link is whitening. It depends on the rows, so each round of an exchange has its own.
"""

from jax import Array

from jaxminimax._base.status import Cause
from jaxminimax._driver.loop import iterate
from jaxminimax._driver.solver import Solver, Task
from jaxminimax._kkt.form import DenseForm, Form
from jaxminimax._model.outcome import Outcome
from jaxminimax._model.problem import Problem
from jaxminimax._reformulate.whitening import Whitening


def run(
    solver: Solver,
    task: Task,
    fault: Array | int = int(Cause.RUNNING),
    history: int | None = None,
    progress: bool = False,
) -> Outcome:
    """The outcome in the task's own variables.

    Args:
        solver: the method.
        task: the problem and its settings.
        fault: a cause that ends the solve before its first step.
        history: how many points to record, if any.
        progress: whether to print the steps.
    """
    form = solver._form(task.problem)
    link = whitening_of(task.problem, form, task.x0)
    last = task.through(link)
    last = last._replace(form=DenseForm(last.problem) if link else form)
    found = iterate(solver, last, fault, history, progress)
    return link.outcome(task.problem, found, task.x0, task.origin, task.tol) if link else found


def whitening_of(problem: Problem, form: Form | None, x0: Array) -> Whitening | None:
    """Only a Newton matrix gains from orthogonal variables, and they fill a sparse one."""
    dual = any(extra.dual for extra in problem.extras)  # most of its variables are in few rows
    suits = isinstance(form, DenseForm) or (form is not None and problem.linear and not dual)
    return Whitening.of(problem, x0) if suits else None
