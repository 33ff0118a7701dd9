"""Convex problems whose verdict and optimum are known by construction.

A solution z*, the active rows and their multipliers are drawn first, and then gradients that make
the optimality conditions hold there. The problem is then disguised: the variables, the values and
each constraint get units, the values and the solution get offsets, and the start may be far away.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxminimax as jm

# Convex functions that vanish at 0 together with their slopes.
SHAPES: dict[str, Callable[[Array], Array]] = {
    "square": lambda u: u**2 / 2,
    "quartic": lambda u: u**4 / 4,
    "huber": lambda u: jnp.sqrt(1 + u**2) - 1,
    "softplus": lambda u: jnp.logaddexp(u, -u) - np.log(2),
    "exp": lambda u: jnp.exp(u) - 1 - u,
}


class Rows(NamedTuple):
    """Row i is unit_i * (offset_i + slope_i . z + sum(shape(bend_i z - centre_i)))."""

    unit: Any
    offset: Any
    slope: Any
    bend: Any
    centre: Any


class Data(NamedTuple):
    variable_unit: Any
    components: Rows
    ineq: Rows
    eq: Rows


@dataclasses.dataclass(frozen=True)
class Family:
    """A kind of problem. `shape` and `ineq_shape` are keys of SHAPES, or None for affine rows."""

    name: str
    shape: str | None
    domain: str | None = None
    ineq: int = 0
    ineq_shape: str | None = None
    eq: int = 0
    twist: str | None = None


FAMILIES = [
    Family("linear", None),
    Family("linear, degenerate", None, twist="degenerate"),
    Family("linear on a box", None, "box"),
    Family("linear, constrained", None, ineq=6, eq=2),
    Family("exact fit", None, twist="exact"),
    Family("quadratic", "square"),
    Family("quadratic, degenerate", "square", twist="degenerate"),
    Family("quartic", "quartic"),
    Family("pseudo-Huber", "huber"),
    Family("softplus", "softplus"),
    Family("exponential", "exp"),
    Family("quadratic on a box", "square", "box"),
    Family("softplus on a simplex", "softplus", "simplex"),
    Family("quadratic on a ball", "square", "ball"),
    Family("curved constraints", "square", ineq=5, ineq_shape="square"),
    Family("linear, curved constraints", None, ineq=5, ineq_shape="huber", eq=1),
    Family("redundant constraints", "square", ineq=6, eq=3, twist="degenerate"),
    Family("no interior", "huber", "box", ineq=6, twist="flat"),
    Family("infeasible, linear", "square", "box", ineq=6, eq=2, twist="infeasible"),
    Family("infeasible, curved", None, ineq=5, ineq_shape="square", twist="infeasible"),
    Family("unbounded, linear", None, ineq=6, eq=1, twist="unbounded"),
    Family("unbounded, quadratic", "square", twist="unbounded"),
]


class Case(NamedTuple):
    """A problem, and the answer: `optimum` to within `slack` if `verdict` is SOLVED."""

    instance: jm.problems.Instance
    verdict: jm.Status
    optimum: float
    slack: float


@functools.cache
def _function(field: str, shape: str | None) -> Callable[[Array, Data], Array]:
    def function(x: Array, data: Data) -> Array:
        rows, z = getattr(data, field), x / data.variable_unit
        values = rows.offset + rows.slope @ z
        if shape is not None:
            values += jnp.sum(SHAPES[shape](rows.bend @ z - rows.centre), axis=1)
        return rows.unit * values

    return function


def generate(family: Family, n: int, seed: int) -> Case:
    rng = np.random.default_rng([seed, n, FAMILIES.index(family)])
    m, p, q, twist = 2 * n + 2, family.ineq, family.eq, family.twist

    def sometimes(low: float, high: float, size: Any = None, otherwise: float = 1.0) -> Any:
        return 10 ** rng.uniform(low, high, size) if rng.random() < 0.35 else otherwise

    # The stretch has the condition number up to 1e4, so Hessians have up to 1e8.
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    stretch = np.geomspace(1, 10 ** -rng.uniform(0, 4), n)[:, None] * rotation
    solution = rng.normal(size=n) * sometimes(0, 3)
    normal, make_domain = _domain(family.domain, solution, rng)

    weights, slacks = _activity(m, rng.integers(1, n + 2), twist, rng)
    weights /= weights.sum()
    forces, room = _activity(p, rng.integers(0, min(p, n) + 1), twist, rng)
    df, dg, dh = (rng.normal(size=(size, n)) @ stretch for size in (m, p, q))
    lag = rng.normal(size=q)
    if twist == "degenerate":
        if rng.random() < 0.5:  # one direction that nothing depends on
            stretch[-1] = 0
            df, dg, dh = (rng.normal(size=(size, n)) @ stretch for size in (m, p, q))
        dg[1:2], room[1:2], forces[1:2] = dg[:1], room[:1], forces[:1]
        dh[-1:] = dh[:1] - 2 * dh[1:2]
    if twist == "flat":
        dg[1], room[:2] = -dg[0], 0
    df -= weights @ df + forces @ dg + lag @ dh + normal
    if twist == "degenerate":
        df[-1], slacks[-1] = df[0], slacks[0]
    bends = [rng.normal(size=(size, n, n)) @ stretch / n**0.5 for size in (m, p, q)]

    verdict, optimum = jm.Status.SOLVED, rng.normal()
    if twist == "exact":
        df, slacks, optimum = rng.normal(size=(m, n)) @ stretch, 0 * slacks, 0.0
    if twist == "infeasible":  # a positive combination of three rows has a positive minimum
        verdict, mix = jm.Status.INFEASIBLE, rng.uniform(0.2, 1, size=3)
        dg[:3] -= (mix @ dg[:3] + lag @ dh) / mix.sum()
        room[:3] = -(10 ** rng.uniform(-3, 1))
    if twist == "unbounded":  # along the ray, the components fall and no constraint rises
        verdict, ray = jm.Status.UNBOUNDED, rotation[0]
        df -= np.outer(df @ ray + rng.uniform(0.1, 1, size=m), ray)
        dg -= np.outer(dg @ ray + rng.uniform(0, 1, size=p) * (rng.random(p) < 0.7), ray)
        dh -= np.outer(dh @ ray, ray)
        bends[0] -= (bends[0] @ ray)[..., None] * ray

    value_unit = sometimes(-8, 8)
    offset = 0.0 if twist == "exact" else rng.choice([-1, 1]) * sometimes(0, 6, otherwise=0.0)
    unit = np.ones(n) * sometimes(-4, 4, n if family.domain in (None, "box") else None)
    units = [value_unit * np.ones(m), *(sometimes(-4, 4, size) * np.ones(size) for size in (p, q))]
    levels = [optimum + offset - slacks, -room, np.zeros(q)]
    rows = [
        Rows(u, level - slope @ solution, slope, bend, bend @ solution)
        for u, level, slope, bend in zip(units, levels, (df, dg, dh), bends, strict=True)
    ]
    distance = 1.0 if family.shape == "exp" else sometimes(0, 4)
    start = solution + distance * rng.normal(size=n)
    if family.shape != "exp" and rng.random() < 0.3:
        start = np.zeros(n)
    instance = jm.problems.Instance(
        _function("components", family.shape),
        start * unit,
        (Data(unit, *rows),),
        domain=make_domain(unit),
        ineq=_function("ineq", family.ineq_shape) if p else None,
        eq=_function("eq", None) if q else None,
        absolute=twist == "exact",
    )
    return Case(
        instance, verdict, value_unit * (optimum + offset), value_unit * (1e-6 + 1e-9 * abs(offset))
    )


def _activity(
    size: int, active: Any, twist: str | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Multipliers and slacks. A degenerate problem also has rows where both are zero."""
    index = np.arange(size)
    multipliers = np.where(index < active, rng.uniform(0.1, 1, size), 0)
    tight = rng.integers(active, size + 1) if twist == "degenerate" else active
    return multipliers, np.where(index < tight, 0, 10 ** rng.uniform(-3, 1, size))


def _domain(
    kind: str | None, solution: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    """A normal at the solution, and a function from the variables' units to the set."""
    n = solution.size
    side = rng.choice([-1, 0, 0, 1], size=n)
    force = rng.uniform(0, 1, n) * (rng.random(n) < 0.85)
    if kind == "box":
        width = np.where(rng.random((2, n)) < 0.2, np.inf, 10 ** rng.uniform(-2, 2, (2, n)))
        width[:, (side != 0) & (rng.random(n) < 0.15)] = 0
        lower = solution - np.where(side < 0, 0, width[0])
        upper = solution + np.where(side > 0, 0, width[1])
        return side * force, lambda unit: jm.sets.Box(lower * unit, upper * unit)
    if kind == "simplex":
        side[0] = 0
        solution[:] = np.where(side == 0, np.abs(solution), 0)
        normal = rng.normal() - np.abs(side) * force
        return normal, lambda unit: jm.sets.Simplex(solution.sum() * unit[0])
    if kind == "ball":
        outward = rng.normal(size=n)
        radius = np.linalg.norm(outward) * (1 if side[0] else 1.5)
        normal = abs(side[0]) * force[0] * outward
        return normal, lambda unit: jm.sets.Ball((solution - outward) * unit, radius * unit[0])
    return np.zeros(n), lambda unit: None


def error(case: Case, x: np.ndarray) -> float:
    """How wrong `x` is, where 1 is the limit: 1e-6 in the undisguised units of value and rows."""
    problem = case.instance
    (data,) = problem.args
    values = np.asarray(problem.fun(x, data))
    value = np.max(np.abs(values) if problem.absolute else values)
    errors = [abs(value - case.optimum) / case.slack]
    if problem.ineq is not None:
        errors.append(np.max(problem.ineq(x, data) / data.ineq.unit) / 1e-6)
    if problem.eq is not None:
        errors.append(np.max(np.abs(problem.eq(x, data) / data.eq.unit)) / 1e-6)
    if problem.domain is not None:
        errors.append(np.max(np.abs(_project(problem.domain, x) - x) / data.variable_unit) / 1e-6)
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _project(domain: Any, x: np.ndarray) -> np.ndarray:
    """A point of the set that is near x if x is near the set, found without the library."""
    if isinstance(domain, jm.sets.Box):
        return np.clip(x, domain.lower, domain.upper)
    if isinstance(domain, jm.sets.Simplex):
        return np.maximum(x, 0) * domain.total / np.maximum(x, 0).sum()
    offset = x - domain.center
    return domain.center + offset * min(1, domain.radius / np.linalg.norm(offset))
