"""An account of what `solve` would do."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxminimax._api.pipeline import Request, solve_by_recipe
from jaxminimax._api.recipe import Formulation, Stage
from jaxminimax._api.solve import checked, plain, solve
from jaxminimax._api.worst.pipeline import solve_by_routes
from jaxminimax._api.worst.routes import Member, Route, has_worst, routes_for
from jaxminimax._api.worst.verdict import is_surely_exact
from jaxminimax._backend.cpu import kernel_obstacle
from jaxminimax._backend.sharding import accepts_sharded
from jaxminimax._continuum.adversary import Adversary
from jaxminimax._continuum.continuum import continua
from jaxminimax._driver.run import whitening_of
from jaxminimax._model.problem import Problem
from jaxminimax._model.statement import Statement
from jaxminimax._reformulate.kinks import for_newton
from jaxminimax._reformulate.lifting import Lifting
from jaxminimax._solvers.sqp import SQP

_NAMES = ("fun", "ineq", "eq")
_DEGREES = ("constant", "linear", "quadratic", "nonlinear")


class Explanation(str):
    """Text that a prompt shows as `print` does."""

    def __repr__(self) -> str:
        return str(self)


@accepts_sharded
def explain(*args: Any, **options: Any) -> Explanation:
    """Say what `solve` would do with the same arguments. It traces, and compiles no solver.

    Returns:
        Text with the sizes, the structure that was found, what becomes of each kink, the methods
        in their order, and whether the solve runs as one kernel on a CPU.

    Example:
        >>> import jax.numpy as jnp, jaxminimax as jm
        >>> account = jm.explain(lambda x: x @ x + jnp.sum(abs(x - 1)), jnp.zeros(3))
        >>> print(account.splitlines()[0])
        variables  3, in float32
    """
    given = inspect.signature(solve).bind(*args, **options)
    given.apply_defaults()
    with jax.debug_infs(False):
        call = checked(*given.arguments.values())
        routes = routes_for(call) if has_worst(call.statement) else ()
        request = routes[0].request if routes else plain(call)
    lines: list[tuple[str, str]] = []
    silent = request._replace(settings=dataclasses.replace(request.settings, progress=False))
    if routes:
        jax.eval_shape(lambda traced: lines.extend(_account_of_routes(traced)), routes)
        first = dataclasses.replace(routes[0], request=silent)
        program = jax.make_jaxpr(solve_by_routes)((first,), None, ())
    else:
        jax.eval_shape(lambda traced: lines.extend(_account(traced)), request)
        program = jax.make_jaxpr(solve_by_recipe)(silent, None)
    obstacle = "progress calls the host" if request.settings.progress else kernel_obstacle(program)
    lines.append(("CPU", f"no single kernel: {obstacle}" if obstacle else "a single kernel"))
    quick = "optimised at once, as it is large" if request.recipe.large else "quickly at first"
    lines.append(("compiled", f"outside jit, {quick}"))
    return Explanation("\n".join(f"{label:<10} {text}" for label, text in lines))


explain.__signature__ = inspect.signature(solve).replace(return_annotation=Explanation)  # type: ignore[attr-defined]


def _account(request: Request) -> Iterator[tuple[str, str]]:
    yield from _functions(request.statement, bool(request.recipe.absolute))
    yield from _formulations(request)


def _account_of_routes(routes: tuple[Route, ...]) -> Iterator[tuple[str, str]]:
    yield from _functions(routes[0].own, routes[0].absolute)
    for member in routes[0].members:
        yield "worst", f"in {_NAMES[member.group]}, {_exactness(member)}"
    for number, route in enumerate(routes):
        ways = dict.fromkeys(
            "its dual" if m.dual else "an exchange of points" for m in route.members
        )
        notes = [f"by {' and by '.join(ways)}"]
        notes += ["with the kinks in x taken out of f"] * (route.n > route.own.variables.size)
        notes += [f"in {route.request.statement.variables.size:,} variables"]
        yield "otherwise" if number else "taken", ", ".join(notes)
        yield from _formulations(route.request)


def _exactness(member: Member) -> str:
    search = member.search
    size = f"u has {search.inner.u0.size:,} entr{'ies' if search.inner.u0.size > 1 else 'y'}"
    if is_surely_exact(member):
        kind = "affine in u" if search.inner.objective.program.degree <= 1 else "concave in u"
        kind = kind if search.concave else "a quadratic on a ball or an ellipsoid"
        return f"{size}; exact, as f is {kind}"
    if search.at_corners:
        return f"{size}; exact on a bounded set, as f is convex in u and the corners are listed"
    corners = "" if search.corners is None else ", or convex, as the corners are listed"
    return (
        f"{size}; exact if f is concave in u{corners}; else the worst found from "
        f"{search.starts:,} starts"
    )


def _functions(statement: Statement, absolute: bool) -> Iterator[tuple[str, str]]:
    own = statement.problem()
    yield "variables", f"{own.n:,}, in {own.dtype}"
    for name, rows, group in zip(_NAMES, own.functions, statement.functions, strict=True):
        if rows.size:
            kinds = {isinstance(part, Adversary) for part in continua(group)}
            notes = [f"{rows.size:,} row{'s' * (rows.size > 1)}", _DEGREES[rows.degree]]
            notes += ["held of a jm.over, and exchanged for its peaks"] * (False in kinds)
            notes += ["at the points of a jm.worst"] * (True in kinds)
            notes += ["with both signs"] * (name == "fun" and absolute)
            notes += ["without second derivatives"] * rows.opaque
            yield name, ", ".join(notes)
    if statement.domain is not None:
        yield "domain", type(statement.domain).__name__.removeprefix("_Traced")


def _formulations(request: Request) -> Iterator[tuple[str, str]]:
    statement, recipe = request.statement, request.recipe
    for number, formulation in enumerate(recipe.formulations):
        if formulation.last_resort:
            yield "otherwise", "with the kinks as they are, if that fails or a weight is negative"
        elif formulation.cutting_planes:
            what = (
                "eigenvalues" if any(p.graph.spectral for p in formulation.every_plan) else "kinks"
            )
            yield "otherwise", f"with the {what} at the points held rewritten, if that fails"
        elif number:
            yield "otherwise", "with every norm rewritten, if that fails or ends at a zero norm"
        problem = for_newton(recipe.model(statement, formulation)).problem()
        if not formulation.last_resort:
            yield from _kinks(formulation, problem)
        for label, stage in zip(("method", "then"), formulation.stages, strict=False):
            yield label, _method(request, stage, problem)


def _kinks(formulation: Formulation, smooth: Problem) -> Iterator[tuple[str, str]]:
    for name, plans in zip(_NAMES, formulation.plans, strict=True):
        for found in (finding for plan in plans if plan for finding in plan.findings):
            fate = "rewritten" if found.rewritten else f"not rewritten: {found.reason}"
            yield "kink", f"{found.operation} of shape {found.shape} in {name}, {fate}"
    if formulation.rewrites:
        count = sum(rows.size for rows in smooth.functions)
        degree = max(rows.degree for rows in smooth.functions)
        yield "becomes", f"{smooth.n:,} variables and {count:,} rows, {_DEGREES[degree]}"


def _method(request: Request, stage: Stage, problem: Problem) -> str:
    solver = stage.solver or request.settings.solver
    assert solver is not None
    notes = ["SQP" if isinstance(solver, SQP) else type(solver).__name__]
    notes += ["with a BFGS Hessian"] * (getattr(solver, "hessian", None) == "bfgs")
    notes += ["on a working set of the components"] * stage.working_set
    problem = Lifting().apply(problem) if solver._is_newton else problem
    if (form := solver._form(problem)) is None:
        return ", ".join([*notes, "without a Newton matrix"])
    if whitening_of(problem, form, jnp.zeros(problem.n, problem.dtype)):
        return ", ".join([*notes, "with dense matrices, in orthogonal variables if need be"])
    return ", ".join([*notes, f"with {form.storage}"])
