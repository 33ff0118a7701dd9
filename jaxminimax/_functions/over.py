"""`over`: one component for every point of an interval or a box."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxminimax._base.layout import check_real
from jaxminimax._base.pytree import concrete
from jaxminimax._functions.arity import check_arity

_DIMENSIONS = 3  # a scan of more would be too coarse to trust, or too slow
_LEAST_SCAN = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Over:
    """What `over` returns. The ends have one shape, which is that of t."""

    f: Callable[..., Any]
    lower: Any
    upper: Any
    scan: int | None

    def __call__(self, *_: Any) -> NoReturn:
        raise TypeError(
            "jm.over has infinitely many values, so it cannot be called. Pass it to jm.solve "
            "itself, as fun or ineq or in a list of them."
        )

    def check_signature(self, count: int, name: str) -> None:
        usage = f"{name} is a jm.over, whose function is called as f(x, t, *args) with {count} args"
        check_arity(self.f, count + 2, usage)


def over(
    f: Callable[..., Any], lower: Any, upper: Any, *, scan: int | None = None
) -> Callable[..., Any]:
    """State one component for every t with lower <= t <= upper.

    The result can be `fun` or `ineq` of `solve`, or a member of a list of them. The solve finds the
    peaks in t, and `Solution.points` holds them. It looks for them on a scan, and checks on a finer
    one: a spike that is narrower than both can be missed.

    Args:
        f: `f(x, t, *args)`, a scalar or a small array, smooth but for kinks in t.
        lower: a scalar, or a vector of up to three entries. t has the same shape.
        upper: likewise. The ends may be traced, batched and differentiated.
        scan: the scan's points along each axis. By default 512 for an interval (8 for each variable
            if that is more), 64 for a rectangle and 20 in three dimensions.

    Example:
        >>> import jax.numpy as jnp, jaxminimax as jm
        >>> error = jm.over(lambda c, t: c[0] + c[1] * t - t**2, 0.0, 1.0)
        >>> sol = jm.solve(error, jnp.zeros(2), absolute=True)
        >>> print(f"{sol.value:.4f}", sol.points[sol.weights != 0].round(3))
        0.1250 [0.  0.5 1. ]
    """
    if not callable(f):
        raise TypeError(f"jm.over takes a function f(x, t, *args), not {type(f).__name__}.")
    lower, upper = _end(lower, "lower"), _end(upper, "upper")
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        raise ValueError(
            f"jm.over got ends of shapes {lower.shape} and {upper.shape}. Give them one length."
        )
    known = concrete(lower), concrete(upper)
    if known[0] is not None and known[1] is not None and np.any(known[0] > known[1]):
        raise ValueError(f"jm.over needs lower <= upper, but got {lower} and {upper}.")
    if scan is not None:
        try:
            scan = operator.index(scan)
        except TypeError:
            raise TypeError(f"jm.over needs scan as a Python integer, not {scan!r}.") from None
        if scan < _LEAST_SCAN:
            raise ValueError(f"jm.over needs a scan of at least {_LEAST_SCAN} points, not {scan}.")
    zeros = np.zeros(lower.shape or upper.shape, np.int8)
    lower, upper = (
        end if end.shape == zeros.shape else end + zeros.astype(end.dtype) for end in (lower, upper)
    )
    return Over(f, lower, upper, scan)


def _end(value: Any, name: str) -> Any:
    """An end as an array: NumPy's if it is concrete, so that it stays so under `jit`."""
    if value is None:
        raise TypeError(f"jm.over needs finite ends, but {name} is None.")
    check_real(value, f"{name} of jm.over")
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    end = jnp.asarray(value) if traced else np.asarray(value)
    if end.ndim > 1 or not 1 <= end.size <= _DIMENSIONS:
        raise ValueError(
            f"jm.over takes scalars or vectors of 1 to {_DIMENSIONS} entries as ends, but {name} "
            f"has shape {end.shape}. To batch the ends, use jax.vmap. For more dimensions, use "
            "jm.each on samples."
        )
    if not traced and not np.all(np.isfinite(end)):
        raise ValueError(
            f"jm.over needs finite ends, but {name} is {end}. Map an infinite range to a finite "
            "one inside f."
        )
    return end
