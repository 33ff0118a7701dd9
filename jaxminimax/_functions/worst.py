"""`worst`: one component for every point of a convex set."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from jaxminimax._base.layout import check_numbers
from jaxminimax._functions.arity import check_arity

_STARTS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Worst:
    """What `worst` returns."""

    f: Callable[..., Any]
    u0: Any
    domain: Any
    ineq: Any
    eq: Any
    starts: int

    def __call__(self, *_: Any) -> NoReturn:
        raise TypeError(
            "jm.worst has infinitely many values, so it cannot be called. Pass it to jm.solve "
            "itself, as fun or ineq or in a list of them."
        )

    def check_signature(self, count: int, name: str) -> None:
        calls = [("f", self.f, "x, u")]
        calls += [(key, g, "u") for key in ("ineq", "eq") for g in members(getattr(self, key))]
        for key, function, leading in calls:
            usage = f"{name} is a jm.worst, whose {key} is called as {key}({leading}, *args)"
            check_arity(function, count + 1 + (key == "f"), f"{usage} with {count} args")


def members(group: Any) -> list[Any]:
    """The functions of an argument that is None, one function, or a list of them."""
    return [] if group is None else list(group) if isinstance(group, list | tuple) else [group]


def worst(
    f: Callable[..., Any],
    u0: Any,
    *,
    domain: Any = None,
    ineq: Any = None,
    eq: Any = None,
    starts: int = _STARTS,
) -> Callable[..., Any]:
    """State one component for every u in a convex set.

    The result can be `fun` or `ineq` of `solve`, or a member of a list of them. `Solution.points`
    holds the worst u's along its first axis.

    The worst case is exact where f is affine or concave in u, convex on a polytope with up to 4,096
    corners, or quadratic on a ball or an ellipsoid. Otherwise it is the worst that a search has
    found, and `Solution.message` says so.

    Args:
        f: `f(x, u, *args)`, a scalar or an array. Each entry has a worst u of its own.
        u0: any pytree, which gives u's shape and a start. It need not lie in the set.
        domain: a set from `jm.sets` that u lies in.
        ineq: convex functions `ineq(u, *args) <= 0` that narrow it. They may have kinks.
        eq: affine functions `eq(u, *args) == 0` that narrow it.
        starts: how many seeded starts each search for an entry's worst u has.

    Example:
        >>> import jax.numpy as jnp, jaxminimax as jm
        >>> cost = jm.worst(lambda x, u: x @ x + (u - 3) @ x, jnp.zeros(1), domain=jm.sets.Ball())
        >>> sol = jm.solve(cost, jnp.zeros(1))
        >>> print(f"{sol.x[0]:.3f} {sol.value:.3f} {sol.points[0, 0]:.3f}")
        1.000 -1.000 1.000
    """
    if not callable(f):
        raise TypeError(f"jm.worst takes a function f(x, u, *args), not {type(f).__name__}.")
    check_numbers(u0, "u0 of jm.worst")
    if not sum(np.size(leaf) for leaf in jax.tree.leaves(u0)):
        raise ValueError("u0 of jm.worst is empty. Pass a number, an array or a pytree of them.")
    for name, group in (("ineq", ineq), ("eq", eq)):
        for member in members(group):
            if not callable(member):
                raise TypeError(
                    f"{name} of jm.worst must be a function of (u, *args) or a list of them, not "
                    f"{type(member).__name__}."
                )
    try:
        starts = operator.index(starts)
    except TypeError:
        raise TypeError(f"jm.worst needs starts as a Python integer, not {starts!r}.") from None
    if starts < 1:
        raise ValueError(f"jm.worst needs starts of at least 1, not {starts}.")
    return Worst(f, u0, domain, ineq, eq, starts)
