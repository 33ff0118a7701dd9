"""What the loop asks of a solver."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._base.pytree import concrete
from jaxminimax._base.status import Cause
from jaxminimax._kkt.form import DenseForm, Form
from jaxminimax._measure.evidence import Evidence
from jaxminimax._measure.optimality import Assessment
from jaxminimax._model.problem import Point, Problem
from jaxminimax._reformulate.chain import Reformulation


class Task(NamedTuple):
    """One solve.

    Attributes:
        problem: the problem; lifted, for a Newton method.
        x0: where to start: the warm start's point if there is one. It may be outside the domain.
        warm: an earlier solution's multipliers, all zero if that solve gave none.
        origin: the user's x0, from which the measure takes the distance travelled.
        tol: the residual to reach.
        max_steps: the step limit.
        smoothing: the barrier parameter to stop at, or None for an exact solve.
        form: the problem's derivatives in the solver's storage, once the loop has begun.
    """

    problem: Problem
    x0: Array
    warm: Point | None
    origin: Array
    tol: Array
    max_steps: Array
    smoothing: Array | None = None
    form: Any = None

    def through(self, *links: Reformulation | None) -> "Task":
        """The task on the problem that these links of a chain lead to."""
        task = self
        for link in filter(None, links):
            problem = task.problem
            task = task._replace(
                problem=link.apply(problem),
                x0=link.variables(problem, task.x0),
                warm=task.warm and link.forward(problem, task.warm),
                origin=link.variables(problem, task.origin),
            )
        return task


class Report(NamedTuple):
    """A solver's account of its current point.

    Attributes:
        evidence: what the optimality measure reads.
        cache: anything computed on the way that `step` can reuse.
        cause: why the solver cannot go on, if so. It ends the solve unless the point is solved.
        suspect: True to go on although the first-order conditions hold, as at a saddle.
        figures: scalars for the history.
        unsettled: True to go on although infeasibility is proved, towards a smaller violation.
        busy: True while it makes progress that the measure cannot see.
    """

    evidence: Evidence
    cache: Any = None
    cause: Array | int = int(Cause.RUNNING)
    suspect: Array | bool = False
    figures: dict[str, Array] | None = None
    unsettled: Array | bool = False
    busy: Array | bool = False


class Solver(abc.ABC):
    """A method for the flat problem. Subclasses are pytrees, so their constants may be traced.

    The loop calls `init` once, and then `report` and `step` in turn.
    """

    _default_steps: ClassVar[int]
    _patience: ClassVar[int]  # steps without progress before the solve counts as stalled
    _is_newton: ClassVar[bool] = False  # it factors matrices, and takes the domain as rows
    _takes_working_set: ClassVar[bool] = False  # many components are best solved a few at a time
    _switch: ClassVar[Any] = None  # a traced flag that chooses between two methods
    _smooths: ClassVar[bool] = False  # it can stop at the barrier parameter `Task.smoothing`

    @abc.abstractmethod
    def _check(self, problem: Problem) -> None:
        """Raise, naming a solver that can take it, unless this one can take the user's problem."""

    @abc.abstractmethod
    def _init(self, task: Task) -> Any:
        """The state at the start."""

    @abc.abstractmethod
    def _report(self, task: Task, state: Any) -> Report:
        """The current point."""

    @abc.abstractmethod
    def _step(self, task: Task, state: Any, report: Report, assessment: Assessment) -> Any:
        """The next state."""

    def _prepare(self, task: Task) -> Task:
        """Do work that is the same for every step."""
        if not isinstance(task.form, DenseForm):
            return task
        problem = task.problem.hoisted(task.problem.domain.project(task.x0))
        return task._replace(problem=problem, form=DenseForm(problem))

    def _requirements(self) -> list[tuple[str, tuple[Any, ...], Callable[..., Any]]]:
        """Conditions on the constants: (the condition in words, the constants, a test of them).

        One that involves a None is skipped. One that fails raises if the constants are concrete,
        and gives INVALID_INPUT if they are traced.
        """
        return []

    def _form(self, problem: Problem) -> Form | None:
        """The storage of its Newton matrix, which the measure then uses too."""
        return DenseForm(problem) if self._is_newton else None

    def _returns_last(self) -> bool:
        """Whether an unfinished solve returns the last point, and not the best."""
        return False

    def _strong_convexity(self) -> Any:
        """A modulus of strong convexity of the components that the user vouches for, or None."""
        return None

    def __post_init__(self) -> None:
        for text, constants, test in self._requirements():
            values = [concrete(constant) for constant in constants]
            known = [value for value in values if value is not None]
            if any(value.dtype.kind not in "iuf" for value in known):
                raise TypeError(f"jm.{type(self).__name__} needs real numbers with {text}.")
            if len(known) == len(values) and not np.all(test(*known)):
                given = " and ".join(map(str, known))
                raise ValueError(f"jm.{type(self).__name__} needs {text}, but got {given}.")

    def _valid(self) -> Array:
        valid = jnp.bool_(True)
        for text, constants, test in self._requirements():
            if all(constant is not None for constant in constants):
                if any(jnp.ndim(constant) for constant in constants):
                    raise ValueError(
                        f"solver: jm.{type(self).__name__} needs scalars with {text}. "
                        "To batch them, use jax.vmap."
                    )
                valid &= test(*constants)
        return valid

    def _refuse(self, what: str, remedy: str) -> ValueError:
        return ValueError(f"solver: jm.{type(self).__name__} cannot take {what}. Use {remedy}.")

    def _check_memory(self, problem: Problem, entries: int, limit: float, remedy: str) -> None:
        """Refuse to hold more than `limit` bytes in `entries` dense matrix entries."""
        needed = entries * problem.dtype.itemsize
        if needed > limit:
            rows = sum(function.size for function in problem.functions)
            raise self._refuse(
                f"{problem.n} variables and {rows} rows: its matrices need "
                f"{needed / 1e9:.3g} GB, and its memory_limit is {limit / 1e9:.3g} GB",
                f"{remedy}, or raise memory_limit",
            )


MEMORY_LIMIT = 4e9  # bytes for one instance's dense matrices, unless the user says otherwise
