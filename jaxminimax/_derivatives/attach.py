"""Turn the point that a solver found into the fields of a `Solution` that have derivatives."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.layout import join
from jaxminimax._base.numerics import ROUNDINGS, greatest, irregular
from jaxminimax._base.pytree import is_float
from jaxminimax._continuum.adversary import Adversary
from jaxminimax._continuum.continuum import continua
from jaxminimax._continuum.corners import kink_and_jump
from jaxminimax._derivatives.faces import Faces
from jaxminimax._derivatives.kinks import tightened
from jaxminimax._derivatives.rule import optimal_point, optimal_value, vary
from jaxminimax._derivatives.system import Found
from jaxminimax._functions.program import Traced
from jaxminimax._jaxpr.interpreter import has_effects
from jaxminimax._kkt.choice import sparse_form
from jaxminimax._model import places
from jaxminimax._model.problem import Point, Problem
from jaxminimax._model.statement import Statement
from jaxminimax._reformulate.chain import Chain
from jaxminimax._reformulate.kinks import own_components
from jaxminimax._reformulate.lifting import Lifting

T = TypeVar("T")


def differentiable_fields(smooth: Any, point: Point, found: Found, usable: Array) -> dict[str, Any]:
    """x, the value, the components, the multipliers and the points, shaped as the user's trees.

    Args:
        smooth: three chains around the statement. The inner one, the model, rewrites `absolute`
            and the kinks, the next lifts it for barriers, and the outer one smooths it.
        point: its solution, before the smoothing.
        usable: False for a failed instance, whose derivatives are zero.
    """
    functions = _statement(smooth.source.source).functions
    parts = jax.tree.leaves(functions, lambda node: isinstance(node, Traced))
    if any(has_effects(part.program.jaxpr) for part in parts):
        return _implicit(smooth, point, found, usable)  # JAX transposes no `Ref` inside a rule
    fixed, point, found = jax.lax.stop_gradient((smooth, point, found))
    model = fixed.source.source
    fields = _fields(model, fixed.source.back(point), places.points_of(_statement(model)))
    return _attached(fields, smooth, point, found, usable)


def _fields(model: Chain, point: Point, peaks: dict[str, Any]) -> dict[str, Any]:
    statement, components = _statement(model), own_components(model, point.x)
    fields = statement.unflatten(model.back(point), components[: statement.results()[0].size])
    return {**fields, **peaks, "value": greatest(components)}


def _statement(model: Chain) -> Statement:
    assert isinstance(model.source, Statement)
    return model.source


@jax.custom_jvp
def _attached(fields: T, smooth: Any, point: Point, found: Found, usable: Array) -> T:
    """The fields. Their derivative is traced only if the solve is differentiated."""
    return fields


def _rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    return _attached(*primals), vary(lambda c: _implicit(c, *primals[2:]), primals[1], tangents[1])


_attached.defjvp(_rule, symbolic_zeros=True)


def _implicit(smooth: Any, point: Point, found: Found, usable: Array) -> dict[str, Any]:
    """The same fields up to rounding, as functions of the problem."""
    # Cutting a failed instance off at both ends keeps its NaNs out of shared parameters.
    smooth = differentiable_if(usable, smooth)
    point, found = jax.lax.stop_gradient((point, found))
    if continua(smooth):
        smooth = places.with_motion(smooth, _on_held_rows(smooth.source.source, point))
    fixed, exact, model = jax.lax.stop_gradient(smooth), smooth.source, smooth.source.source
    if not any(exact.steps):
        point, spare = tightened(fixed.source.source, point)
        found = dataclasses.replace(found, spare=spare)
    start, problem = fixed.forward(point), fixed.problem()
    moving = smooth.back(_optimal(smooth, start, found))
    if any(smooth.steps):  # the barriers' formulas round more than the solver's multipliers do
        moving = with_slope(point, moving)
    point = exact.back(moving)
    peaks = [part.followed(point.x[: _statement(model).variables.size]) for part in continua(model)]
    fields = _fields(model, point, places.points_of(places.at_points(_statement(model), peaks)))
    if not any(smooth.steps):
        fields["value"] = optimal_value(model, point, peaks, fields["value"])
    if peaks:
        fields = _at_corners(model, point, fields)
    if problem.ineq.degree > 1 or problem.eq.degree > 1:
        fields = nan_unless(_qualified(problem, start, found.origin), fields)
    return differentiable_if(usable, fields)


def _optimal(source: Chain, point: Point, found: Found) -> Point:
    """A sparse matrix takes a set as rows, and a dense one takes its projection."""
    if (problem := jax.lax.stop_gradient(source).problem()).matrices:
        faces = Faces.at(problem, point)
        start, smooth = faces.forward(problem, point), Chain(source, (faces,))
        more = (0, start.eq_multipliers.size - point.eq_multipliers.size)
        spare = None if found.spare is None else jnp.pad(found.spare, more, constant_values=-1)
        moving = smooth.back(_optimal(smooth, start, dataclasses.replace(found, spare=spare)))
        return with_slope(point, nan_unless(faces.clear, moving))
    lifted = Chain(source, (Lifting(),))
    fixed, domain = jax.lax.stop_gradient(lifted), source.problem().domain
    plain = domain.whole or domain.boxed or not domain.has_description
    if plain or not sparse_form(fixed.problem()):
        return optimal_point(source, point, found)
    spare, added = found.spare, domain.describe()
    if spare is not None:
        ineq, eq = jnp.split(spare, [point.ineq_multipliers.size])
        spare = join([ineq, jnp.full(added.ineq.size, -1), eq, jnp.full(added.eq.size, -1)])
    found = dataclasses.replace(found, origin=fixed.variables(found.origin), spare=spare)
    return lifted.back(optimal_point(lifted, fixed.forward(point), found))


def _on_held_rows(model: Chain, point: Point) -> Point:
    """With one multiplier for each row of a continuum, where those have been rewritten."""
    model, point = jax.lax.stop_gradient((model, point))
    if not getattr(model.steps[-1], "sampled", False):
        return point
    return Chain(Chain(model.source, model.steps[:-1]), model.steps[-1:]).back(point)


def _at_corners(model: Chain, point: Point, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields, with NaN for the derivatives that a continuum's points cannot give.

    No point follows a jump in t. Cutting planes stand still, which is right for the value's slope
    at a smooth peak and for nothing else.
    """
    fixed, sampled = jax.lax.stop_gradient(model), getattr(model.steps[-1], "sampled", False)
    own = _on_held_rows(model, point)
    parts = zip(continua(model), continua(fixed), places.places(fixed), strict=True)
    for part, held, place in parts:
        if not (sampled or part.edges):
            continue
        if isinstance(held, Adversary) and held.following is not None:
            kink, jump = ~jnp.all(held.following.regular), jnp.bool_(False)
        else:
            kink, jump = kink_and_jump(held, own.x[: place.variables], place.read(held, own))
        if sampled:
            fields = nan_unless(False, fields) | {"value": nan_unless(~kink, fields["value"])}
        edges = sum(jnp.sum(edge).real.astype(own.x.dtype) for edge in part.edges)
        unknown = with_slope(0 * own.x[0], edges * jnp.where(jump, jnp.nan, 0 * own.x[0]))
        fields = jax.tree.map(lambda leaf, more=unknown: leaf + more.astype(leaf.dtype), fields)
    return fields


@jax.custom_jvp
def with_slope(result: Any, formula: Any) -> Any:
    """`result`, with the derivative of `formula`, which equals it but for rounding."""
    return result


with_slope.defjvp(lambda primals, tangents: (with_slope(*primals), tangents[1]))


def nan_unless(condition: Array | bool, tree: T) -> T:
    return jax.tree.map(lambda a: a * jnp.where(condition, 1, jnp.nan).astype(a.dtype), tree)


def _qualified(problem: Problem, point: Point, origin: Array) -> Array:
    """Whether the constraints' force outlasts a rounding of x.

    It does not where their gradients vanish, and the multipliers have grown without bound.
    """
    reach = jnp.abs(point.x) + jnp.abs(point.x - origin)
    moved = point.x + ROUNDINGS * problem.eps * reach * irregular(problem.n, problem.dtype)

    def force(x: Array) -> Array:
        return problem.lagrangian_gradient(x, (0 * point.weights, *point.multipliers[1:]))

    here, there = jax.vmap(force)(jnp.stack([point.x, moved]))
    values, pull = jax.vjp(problem.components, moved)
    terms = jnp.abs(jnp.max(values)) + (jnp.abs(pull(point.weights)[0]) + jnp.abs(here)) @ reach
    return ~(jnp.abs(there - here) @ reach > problem.eps**0.25 * terms)


def differentiable_if(condition: Array, tree: T) -> T:
    """`tree`, with zero derivative unless `condition`."""

    def gate(leaf: Array) -> Array:
        return jnp.where(condition, leaf, jax.lax.stop_gradient(leaf)) if is_float(leaf) else leaf

    return jax.tree.map(gate, tree)
