"""The one interpreter of jaxprs. A reading is a rule for an equation, given to `interpret`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxminimax._jaxpr.primitives import CALL, body, traits

Rule = Callable[[Any, list[Any]], Sequence[Any]]


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Every equation, those inside calls, loops and branches included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def holds(jaxpr: core.Jaxpr, primitive: str) -> bool:
    return any(eqn.primitive.name == primitive for eqn in equations(jaxpr))


def has_effects(jaxpr: core.Jaxpr) -> bool:
    """Also those that stay inside it, such as writes to a `Ref` of its own."""
    return any(eqn.effects for eqn in equations(jaxpr))


def apply(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """Evaluate one equation as it stands."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def live_equations(jaxpr: core.Jaxpr) -> list[Any]:
    """The equations that the outputs or the effects need."""
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}
    live = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(eqn.outvars):
            needed.update(atom for atom in eqn.invars if isinstance(atom, core.Var))
            live.append(eqn)
    return live[::-1]


def interpret(
    closed: Any,
    inputs: Sequence[Any],
    rule: Rule = apply,
    enter: int = 0,
    constant: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Evaluate the live equations of a jaxpr, open or closed, each by `rule(equation, operands)`.

    The rule sees the equations inside those calls that have one of the traits `enter`, and
    `constant(value)` for a literal or a constant.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = getattr(closed, "consts", None) or [None] * len(jaxpr.constvars)
    known = dict(zip(jaxpr.constvars, map(constant, constants), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [constant(a.val) if isinstance(a, core.Literal) else known[a] for a in atoms]

    for eqn in live_equations(jaxpr):
        results: Sequence[Any]
        if traits(eqn) & enter:
            results = interpret(eqn.params[body(eqn)], read(eqn.invars), rule, enter, constant)
        else:
            results = rule(eqn, read(eqn.invars))
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def restricted(closed: core.ClosedJaxpr, outputs: Sequence[Any]) -> core.ClosedJaxpr:
    """The jaxpr that computes only these of its variables."""
    jaxpr = closed.jaxpr.replace(outvars=list(outputs))
    return core.ClosedJaxpr(jaxpr.replace(eqns=live_equations(jaxpr)), closed.consts)


def staged(function: Callable[..., Any], *args: Any) -> core.ClosedJaxpr:
    """`jax.make_jaxpr(function)(*args)`, without dead equations."""
    closed = jax.make_jaxpr(function)(*args)
    return restricted(closed, closed.jaxpr.outvars)


def inlined(function: Callable[..., Any], *args: Any) -> core.ClosedJaxpr:
    """The function's jaxpr as one flat list of live equations."""
    closed = jax.make_jaxpr(function)(*args)
    return staged(lambda *inputs: interpret(closed, inputs, enter=CALL), *closed.in_avals)


def is_control_flow(eqn: Any) -> bool:
    """Whether `control_flow` takes it: a choice by platform or a batched while it does not."""
    name, params = eqn.primitive.name, eqn.params
    if name == "while":
        return not params["cond_jaxpr"].out_avals[0].shape
    return name == "scan" or (name == "cond" and set(params) == {"branches"})


def control_flow(eqn: Any, operands: list[Any], run: Callable[..., list[Any]]) -> list[Any]:
    """Evaluate a cond, a while or a scan, with `run(jaxpr, *inputs)` for the jaxprs inside."""
    params = eqn.params
    if eqn.primitive.name == "cond":
        branches = [functools.partial(run, branch) for branch in params["branches"]]
        return jax.lax.switch(operands[0], branches, *operands[1:])
    if eqn.primitive.name == "while":
        middle, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda state: run(params["cond_jaxpr"], *operands[:middle], *state)[0],
            lambda state: run(params["body_jaxpr"], *operands[middle:start], *state),
            operands[start:],
        )
    begin, end = scan_carry(eqn)

    def step(state: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run(params["jaxpr"], *operands[:begin], *state, *rows)
        return results[: end - begin], results[end - begin :]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    state, stacked = jax.lax.scan(step, operands[begin:end], operands[end:], **options)
    return [*state, *stacked]


def scan_carry(eqn: Any) -> tuple[int, int]:
    """Where the carry begins and ends among the operands of a scan."""
    # What is scanned over has an axis more outside the body than in it, and comes last.
    inner = eqn.params["jaxpr"]
    carried = sum(v.aval.ndim == a.ndim for v, a in zip(eqn.outvars, inner.out_avals, strict=True))
    end = sum(v.aval.ndim == a.ndim for v, a in zip(eqn.invars, inner.in_avals, strict=True))
    return end - carried, end


def inexact(atoms: Sequence[Any]) -> list[int]:
    """The positions of the variables that can have a derivative."""
    dtypes = (getattr(atom.aval, "dtype", bool) for atom in atoms)  # a token has none
    return [i for i, dtype in enumerate(dtypes) if jnp.issubdtype(dtype, jnp.inexact)]


def varying_in(
    function: Callable[..., Any], inputs: Sequence[Any], positions: Sequence[int]
) -> Callable[..., Any]:
    """`function(*inputs)` as a function of the inputs at `positions` alone."""

    def partial(*moved: Any) -> Any:
        given = dict(zip(positions, moved, strict=True))
        return function(*(given.get(i, value) for i, value in enumerate(inputs)))

    return partial


def derivative_rule(eqn: Any) -> core.ClosedJaxpr:
    """The jaxpr of the rule of a `custom_jvp` or `custom_vjp`, in every operand."""
    closed_over = eqn.params["num_consts"]
    if eqn.primitive.name == "custom_jvp_call":
        is_zero = [False] * (len(eqn.invars) - closed_over)
        jaxpr, constants, _ = eqn.params["jvp_jaxpr_fun"].call_wrapped(*is_zero)
        return core.ClosedJaxpr(jaxpr, constants)
    moving, moved = [i for i in inexact(eqn.invars) if i >= closed_over], inexact(eqn.outvars)

    def function(*operands: Any) -> list[Any]:
        results = apply(eqn, operands)
        return [results[i] for i in moved]

    def backward(operands: list[Any], cotangents: list[Any]) -> Any:
        partial = varying_in(function, operands, moving)
        results, pull = jax.vjp(partial, *(operands[i] for i in moving))
        return results, pull(cotangents)

    operands, cotangents = [a.aval for a in eqn.invars], [eqn.outvars[i].aval for i in moved]
    return jax.make_jaxpr(backward)(operands, cotangents)
