"""The compiled solve: follow a recipe, attach the derivatives, and return to the user's shapes."""

import dataclasses
import functools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._api.recipe import Formulation, Recipe, functions_in
from jaxminimax._api.stages import Search, Settings, run_stages
from jaxminimax._backend.cpu import where_needed
from jaxminimax._base.compiling import compiled, is_eager
from jaxminimax._base.status import Cause, Status, status_of
from jaxminimax._derivatives.attach import differentiable_fields
from jaxminimax._derivatives.system import Found
from jaxminimax._driver.progress import show_end
from jaxminimax._kinks.function import KinkedFunction, valid_shares
from jaxminimax._measure.certificate import lower_bound
from jaxminimax._measure.optimality import farther
from jaxminimax._model import places
from jaxminimax._model.outcome import Outcome
from jaxminimax._model.solution import History, Solution
from jaxminimax._model.statement import Statement
from jaxminimax._reformulate.chain import Chain
from jaxminimax._reformulate.kinks import for_newton, last_step, smooth_minorant
from jaxminimax._reformulate.lifting import Lifting
from jaxminimax._reformulate.smoothing import Smoothing
from jaxminimax._solvers.sqp import SQP
from jaxminimax._verdict.kinks import at_kink


class Request(NamedTuple):
    """The checked arguments of `solve`, and what will be done with them."""

    statement: Statement
    x0: Any
    warm_start: Solution | None
    settings: Settings
    recipe: Recipe


def follow(request: Request) -> Solution:
    """Outside every transformation, the fallbacks are compiled only once one is needed."""
    if request.recipe.has_fallback and is_eager(request):
        solution, unfinished = solve_by_recipe(request, None)
        if not unfinished:
            return solution
    return solve_by_recipe(request, ())[0]


class _Chains(NamedTuple):
    """`model` has the kinks rewritten. The point belongs to `exact`, and solves `smooth`."""

    model: Chain
    exact: Chain
    smooth: Chain


class _Attempt(NamedTuple):
    """A formulation's outcome. It is `unfinished` if a fallback could do better."""

    outcome: Outcome
    origin: Array
    unfinished: Array


class Searched(NamedTuple):
    """The attempt of each formulation, the one to return, and whether a fallback is needed."""

    attempts: list[_Attempt]
    chosen: Array
    unfinished: Array


@functools.partial(compiled, large=lambda request, _: request.recipe.large)
def solve_by_recipe(request: Request, fallbacks: tuple[()] | None) -> tuple[Solution, Array]:
    """The solution, and whether a fallback is needed. If `fallbacks` is None, none is run."""
    searched = search_by_recipe(request, fallbacks is not None)
    return solution_by_recipe(request, searched), searched.unfinished


def search_by_recipe(request: Request, fallbacks: bool) -> Searched:
    """The iterations are never differentiated: derivatives come from the solution alone."""
    if request.settings.progress:
        print("compiling the solve ...", file=sys.stderr, flush=True)
    formulations = request.recipe.formulations[: None if fallbacks else 1]
    search = functools.partial(_search, jax.lax.stop_gradient(_at_start(request)), fallbacks)
    attempts = [search(formulations[0], jnp.bool_(True))]
    chosen, cause, unfinished = jnp.int32(0), attempts[0].outcome.cause, attempts[0].unfinished
    for k, formulation in enumerate(formulations[1:], 1):
        needed = unfinished & ~((cause == Cause.SOLVED) & formulation.last_resort)
        attempts.append(where_needed(needed, functools.partial(search, formulation, needed)))
        found = attempts[-1].outcome.cause
        better = needed & _replaces(found, cause, formulation.last_resort)
        chosen, cause = jnp.where(better, k, chosen), jnp.where(better, found, cause)
        unfinished = needed & attempts[-1].unfinished
    return Searched(attempts, chosen, unfinished)


def solution_by_recipe(request: Request, searched: Searched) -> Solution:
    """What was `searched`, in the user's shapes and as a function of the request."""
    request, (attempts, chosen, _) = _at_start(request), searched

    def solution_of(k: int) -> Solution:
        found = _solution(request, request.recipe.formulations[k], attempts[k], chosen == k)
        if found.history is None:
            return found
        # A formulation with many more variables does not record x.
        shared = set(found.history).intersection(*(a.outcome.history or () for a in attempts))
        return dataclasses.replace(found, history=History({n: found.history[n] for n in shared}))

    solution = solution_of(0)
    for k in range(1, len(attempts)):
        solution = where_needed(chosen == k, functools.partial(solution_of, k), solution)
    return solution


def _at_start(request: Request) -> Request:
    statement, _, warm_start, _, recipe = request
    return request._replace(statement=places.at_start(statement, bool(recipe.absolute), warm_start))


def _replaces(later: Array, earlier: Array, last_resort: bool) -> Array:
    """Whether the later formulation's result is returned, by the causes that both ended with."""
    failed = (earlier != Cause.SOLVED) & (later != Cause.WRONG_SIGN) & (not last_resort)
    return (later == Cause.SOLVED) | (earlier == Cause.WRONG_SIGN) & last_resort | failed


def _chains(request: Request, formulation: Formulation) -> _Chains:
    model, smoothing = request.recipe.model(request.statement, formulation), None
    if request.settings.smoothing is not None:
        solver = formulation.stages[0].solver or request.settings.solver
        assert solver is not None
        amount = jnp.asarray(request.settings.smoothing, request.statement.variables.dtype)
        smoothing = Smoothing(amount, solver._smooths)
    exact = Chain(model, (Lifting() if smoothing and smoothing.barriers else None,))
    return _Chains(model, exact, Chain(exact, (smoothing,)))


def _search(request: Request, fallbacks: bool, formulation: Formulation, wanted: Array) -> _Attempt:
    statement, x0, warm_start, settings, recipe = request
    model, exact, smooth = _chains(request, formulation)
    x0 = model.variables(statement.variables.flatten(x0))
    warm = None if warm_start is None else model.forward(statement.flatten(warm_start))
    kinks, own = last_step(model)
    fault = jnp.where(wanted, int(Cause.RUNNING), int(Cause.INVALID_PARAMETER))
    for holds in map(KinkedFunction.holds, kinks.parts if kinks else ()):
        fault = jnp.where(holds, fault, int(Cause.WRONG_SIGN))
    for function in functions_in(statement):
        fault = jnp.where(valid_shares(function), fault, int(Cause.INVALID_SHARE))
    smoothing = smooth.steps[0]
    assert isinstance(smoothing, Smoothing | None)

    def model_at(points: Sequence[Array]) -> Chain:
        return for_newton(recipe.model(places.at_points(statement, tuple(points)), formulation))

    fault = fault.astype(jnp.int32)
    search = Search(for_newton(model), model_at, smoothing, x0, warm, settings, fault)
    outcome, unfinished, steps_left = run_stages(search, formulation.stages, fallbacks)
    unfinished &= steps_left | (len(recipe.formulations) > 1)  # each has the steps to itself

    origin = exact.variables(x0)
    origin = farther(outcome.point.x, origin, outcome.excursion[: origin.size])
    cause = outcome.cause
    if formulation.provisional:
        if outcome.points:
            statement = places.at_points(statement, outcome.points)
            model, exact, _ = _chains(request._replace(statement=statement), formulation)
        point = exact.back(outcome.point)
        apex = at_kink(model.problem(), point, origin[: point.x.size], own.n)
        unfinished |= (cause == Cause.SOLVED) & apex
    if formulation.kinks_left:
        stalled, limited = Cause.STALLED_AT_KINK, Cause.MAX_STEPS_AT_KINK
        if any(plan.spectra_left for plan in formulation.every_plan):
            stalled, limited = Cause.STALLED_AT_SPECTRUM, Cause.MAX_STEPS_AT_SPECTRUM
            # Near coalescence the slopes are huge, and make any residual look small.
            cause = jnp.where(cause == Cause.ALMOST_SOLVED, int(Cause.STALLED), cause)
            cause = jnp.where(status_of(cause) == Status.MAX_STEPS, int(Cause.MAX_STEPS), cause)
        cause = jnp.where(status_of(cause) == Status.STALLED, int(stalled), cause)
        cause = jnp.where(cause == Cause.MAX_STEPS, int(limited), cause)
    return _Attempt(outcome._replace(cause=cause), origin, unfinished)


def _solution(
    request: Request, formulation: Formulation, attempt: _Attempt, chosen: Array
) -> Solution:
    (outcome, origin, _), statement, settings = attempt, request.statement, request.settings
    if outcome.points:
        statement = places.at_points(statement, outcome.points)
    model, exact, smooth = _chains(request._replace(statement=statement), formulation)
    status = status_of(outcome.cause)
    if settings.progress:
        show_end(outcome, status)
    usable = chosen & (status < Status.INFEASIBLE)
    by_active_set = isinstance(formulation.stages[0].solver or settings.solver, SQP)
    found = Found(origin, outcome.residual, by_active_set=by_active_set)
    fields = differentiable_fields(smooth, outcome.point, found, usable)
    model, exact, solver = jax.lax.stop_gradient((model, exact, settings.solver))
    bound = lower_bound(
        *smooth_minorant(model, exact.back(outcome.point)),
        solver and solver._strong_convexity(),
        bool(request.recipe.absolute),
    )
    history = outcome.history
    if history is not None:  # without the variables that a reformulation has added
        n = statement.variables.size
        history = History({k: v[:, :n] if k == "x" else v for k, v in history.items()})
    return Solution(
        **fields,
        residual=outcome.residual,
        lower_bound=bound,
        status=status,
        steps=outcome.steps,
        history=history,
        _cause=outcome.cause,
    )
