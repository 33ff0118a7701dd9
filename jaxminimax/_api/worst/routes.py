"""Choose the routes by which a problem with a `worst` is solved, and state each as a request.

A route takes every `worst` by its dual or by the exchange. Each runs where those before it failed.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._api.pipeline import Request
from jaxminimax._api.recipe import Recipe, make_recipe
from jaxminimax._api.stages import Settings
from jaxminimax._api.worst.ceilings import ceilings_of
from jaxminimax._api.worst.corners import corners_of
from jaxminimax._api.worst.dual import Dual, dual_of
from jaxminimax._api.worst.inner import Inner, inner_problem
from jaxminimax._api.worst.search import Ascents
from jaxminimax._api.worst.widening import Beside, on_leading
from jaxminimax._base.layout import Layout, join
from jaxminimax._base.pytree import pytree, static
from jaxminimax._continuum.adversary import Adversary
from jaxminimax._continuum.continuum import continua, with_continua
from jaxminimax._functions.program import Traced
from jaxminimax._functions.tracing import trace
from jaxminimax._functions.worst import Worst, members
from jaxminimax._model.solution import Solution
from jaxminimax._model.statement import Statement, stated
from jaxminimax._solvers.augmented_lagrangian import AugmentedLagrangian
from jaxminimax._solvers.sqp import SQP

_SPARE_PEAKS = 4  # beyond the n + 1 that may bind, and one for each owner
_MOST_BINDING = 256
_NAMES = ("fun", "ineq")


@pytree
class Member:
    """One `worst` on a route.

    Attributes:
        dual: None if it is taken by the exchange.
        group: 0 in `fun` and 1 in `ineq`.
        index: its place in that list.
    """

    search: Ascents
    dual: Dual | None
    group: int = static()
    index: int = static()


@pytree
class Route:
    """The request's variables are x, the ceilings of its kinks, and then those of each dual.

    Its `ineq` and `eq` end with the rows of the ceilings, and then with those of each dual.

    Attributes:
        own: the user's statement, with the room for points that a `Solution` has.
        n: the number of variables before those of the duals.
        guessed: whether the ceilings rest on signs that may be wrong.
    """

    request: Request
    own: Statement
    x0: Any
    warm_start: Solution | None
    members: tuple[Member, ...]
    n: int = static()
    absolute: bool = static()
    guessed: bool = static()

    @property
    def duals(self) -> list[Dual]:
        return [member.dual for member in self.members if member.dual]


class _Level(NamedTuple):
    """A problem whose `worst`s are still as they are, with what could be done to each."""

    functions: list[list[Any]]
    statement: Statement
    members: list[Member]
    guessed: bool


class Call(NamedTuple):
    """The checked arguments of `solve`."""

    functions: tuple[Any, Any, Any]
    statement: Statement
    x0: Any
    args: tuple[Any, ...]
    absolute: bool
    warm_start: Solution | None
    settings: Settings


def has_worst(statement: Statement) -> bool:
    return any(isinstance(part, Adversary) for part in continua(statement))


def routes_for(call: Call) -> tuple[Route, ...]:
    settings, solver = call.settings, call.settings.solver
    takes_rows = solver is None or solver._is_newton or isinstance(solver, AugmentedLagrangian)
    functions = list(map(members, call.functions))
    raised = _with_ceilings(call, functions) if takes_rows and not call.absolute else None
    levels = [raised] if raised else []
    if not raised or raised.guessed:
        levels.append(_level(call, functions, call.statement, None, False))

    chosen: list[tuple[_Level, list[Member]]] = []
    for level in levels:
        sure = [_taken(m, takes_rows and bool(m.dual and m.dual.reliable)) for m in level.members]
        hopeful = [
            _taken(m, takes_rows and (m.search.inner.signs == 1 or m.search.concave))
            for m in level.members
        ]
        differs = any(bool(h.dual) != bool(s.dual) for s, h in zip(sure, hopeful, strict=True))
        if differs and not chosen and not (settings.history or settings.progress):
            chosen.append((level, hopeful))
        chosen.append((level, sure))
    chosen = chosen[: 1 if settings.history or settings.progress else None]

    parts = _adversaries(call.statement)
    for k, part in enumerate(parts):
        owners = chosen[0][1][k].search.inner.owners
        peaks = min(call.statement.variables.size + 1, _MOST_BINDING) + owners + _SPARE_PEAKS
        exchanged = any(taken[k].dual is None for _, taken in chosen)
        parts[k] = part.resized(2 * peaks if exchanged else owners, peaks)
    own = _with_adversaries(call.statement, parts)
    return tuple(_route(call, own, *pair) for pair in chosen)


def _taken(member: Member, by_dual: bool) -> Member:
    return member if by_dual else dataclasses.replace(member, dual=None)


def _adversaries(statement: Statement) -> list[Adversary]:
    return [part for part in continua(statement) if isinstance(part, Adversary)]


def _with_adversaries(statement: Statement, parts: list[Adversary]) -> Statement:
    given = iter(parts)
    found = [next(given) if isinstance(p, Adversary) else p for p in continua(statement)]
    return with_continua(statement, found)


def _places(functions: list[list[Any]]) -> Iterator[tuple[int, int, Worst]]:
    for group in range(2):
        for index, member in enumerate(functions[group]):
            if isinstance(member, Worst):
                yield group, index, member


def _level(
    call: Call,
    functions: list[list[Any]],
    statement: Statement,
    tight: Traced | None,
    guessed: bool,
) -> _Level:
    found, n = [], statement.variables.size
    for (group, index, worst), part in zip(
        _places(functions), _adversaries(statement), strict=True
    ):
        name = _NAMES[group] + f"[{index}]" * isinstance(call.functions[group], list | tuple)
        inner = inner_problem(part, worst, n, call.args, call.absolute and not group, name)
        (concave, convex), (recipe, solver) = inner.bends(), inner.at_any_x(_inner_recipe(inner))
        rewriting = [f for f in recipe.formulations if not f.last_resort][-1]
        kinked = any(plan and plan.kinks_left for plan in rewriting.plans[0])
        dual = None if kinked or (convex and not concave) else dual_of(inner, concave)
        concave |= bool(dual and not dual.assumes)
        corners, starts = (None, 1) if concave else (corners_of(inner), worst.starts)
        options = call.settings.tol, corners, tight, starts, concave, convex
        search = Ascents(inner, recipe, solver, *options)
        found.append(Member(search, dual, group, index))
    return _Level(functions, statement, found, guessed)


def _inner_recipe(inner: Inner) -> Callable[[Statement], tuple[Recipe, SQP | None]]:
    """Where gradient steps have come close to a peak, SQP needs no second method behind it."""
    projects = inner.projects

    def chosen(statement: Statement) -> tuple[Recipe, SQP | None]:
        recipe = make_recipe(statement, False, None, False, False)
        first, *others = recipe.formulations
        if projects and not (others or first.rewrites) and isinstance(first.stages[0].solver, SQP):
            return make_recipe(statement, False, SQP(), False, False), SQP()
        return recipe, None

    return chosen


def _flat(size: int, like: Layout) -> Layout:
    return Layout.of(jax.ShapeDtypeStruct((size,), like.dtype), like.dtype)


def _stated(call: Call, functions: list[list[Any]], size: int, domain: Beside) -> Statement:
    fun, ineq, eq = functions
    return stated((fun, ineq, eq), _flat(size, domain.variables), call.args, domain)


def _with_ceilings(call: Call, given: list[list[Any]]) -> _Level | None:
    variables = call.statement.variables
    domains = (worst.domain for _, _, worst in _places(given))
    found = list(map(ceilings_of, _adversaries(call.statement), domains))
    if not any(found):
        return None
    functions = [[on_leading(member, variables) for member in group] for group in given]
    n = end = variables.size
    for (group, index, worst), ceilings in zip(_places(given), found, strict=True):
        if ceilings:
            own, layout = (
                slice(end, end := end + ceilings.size),
                Layout.of(worst.u0, variables.dtype),
            )

            def f(z: Array, u: Any, *_: Any, c: Any = (ceilings, own, layout)) -> Any:
                return c[0].f(z[:n], z[c[1]], c[2].flatten(u))

            functions[group][index] = dataclasses.replace(worst, f=f)
            functions[1].append(lambda z, *_, c=ceilings, own=own: c.rows(z[:n], z[own]))

    def tight(z: Array) -> Array:
        return join([z[:n], *(k for ceilings in found if ceilings for k in ceilings.values(z[:n]))])

    free: Any = np.full(end - n, -np.inf, variables.dtype)
    statement = _stated(call, functions, end, Beside(call.statement.domain, free, variables, False))
    tighten = trace(tight, statement.variables, (), "the kinks of f")
    return _level(call, functions, statement, tighten, any(c and c.guessed for c in found))


def _route(call: Call, own: Statement, level: _Level, taken: list[Member]) -> Route:
    n, settings = level.statement.variables.size, call.settings
    duals = [member.dual for member in taken if member.dual]
    # The bounds of both signs add up to no less than zero, so the larger is the magnitude.
    bounds = sum(bool(member.dual) for member in taken if member.group == 0)
    absolute = call.absolute and bounds < len(level.functions[0])
    statement = _with_duals(call, own, level, taken) if duals else level.statement
    statement = _with_searches(statement, own, taken)
    # Wolfe's dual is not convex in its point, and needs the barrier to keep that in the set.
    barrier = settings.history or settings.progress or any(any(d.shape.curved) for d in duals)
    recipe = make_recipe(statement, absolute, settings.solver, False, barrier)
    request = Request(statement, None, None, settings, recipe)
    options = n, call.absolute, level.guessed
    return Route(request, own, call.x0, call.warm_start, tuple(taken), *options)


def _with_duals(call: Call, own: Statement, level: _Level, taken: list[Member]) -> Statement:
    """The statement with each dual's variables and rows in place of its `worst`."""
    statement, n = level.statement, level.statement.variables.size
    duals = [member.dual for member in taken if member.dual]
    functions = [[on_leading(f, statement.variables) for f in g] for g in level.functions]
    ends = itertools.pairwise(itertools.accumulate((dual.size for dual in duals), initial=n))
    by_dual = (member for member in taken if member.dual)
    for member, dual, (start, stop) in zip(by_dual, duals, ends, strict=True):
        bound, ineq, eq = _rows_of(dual, n, start, stop)
        functions[member.group][member.index] = bound
        for group, rows, count in zip((1, 2), (ineq, eq), dual.shape.added, strict=True):
            functions[group] += [rows] * bool(count)
    lower: Any = np.zeros(stop - n, own.variables.dtype)  # known once the solve has begun
    domain = Beside(statement.domain, lower, statement.variables, True)
    statement = _stated(call, functions, stop, domain)
    return dataclasses.replace(statement, added=stop - own.variables.size)


def _with_searches(statement: Statement, own: Statement, taken: list[Member]) -> Statement:
    """With the room for points that `own` has: a route's further variables make no more bind."""
    parts, searches = [], iter(taken)
    models = [(p, next(searches) if isinstance(p, Adversary) else None) for p in continua(own)]
    kept = [(model, member) for model, member in models if not (member and member.dual)]
    for part, (model, searched) in zip(continua(statement), kept, strict=True):
        part = dataclasses.replace(
            part.resized(len(model.shaped_points), model.peaks), scan=model.scan
        )
        if searched and isinstance(part, Adversary):
            data = part.at(
                jnp.broadcast_to(searched.search.inner.u0, part.shaped_points.shape)
            ).data
            part = dataclasses.replace(part, data=data, search=searched.search)
        parts.append(part)
    return with_continua(statement, parts)


def _rows_of(dual: Any, n: int, start: int, stop: int) -> list[Any]:
    return [lambda z, *_, k=k: dual.rewritten(z[:n], z[start:stop])[k] for k in range(3)]
