"""SLSQP and IPOPT on the epigraph form, with jitted JAX derivatives.

The variables are z = (x, t), and the problem is to minimise t subject to f_i(x) <= t.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxminimax as jm

Instance = jm.problems.Instance
Status = jm.Status
_STEPS = 300  # the limit of the default solver


class Answer(NamedTuple):
    x: np.ndarray
    verdict: Status


def _components(x: Array, problem: Instance) -> Array:
    values = jnp.ravel(problem.fun(x, *problem.args))
    return jnp.concatenate([values, -values]) if problem.absolute else values


def _groups(z: Array, problem: Instance) -> tuple[Array, Array]:
    """The rows that must be at most zero, and those that must be zero."""
    x, domain = z[:-1], problem.domain
    below, equal = [_components(x, problem) - z[-1]], [jnp.zeros(0)]
    if problem.ineq is not None:
        below.append(problem.ineq(x, *problem.args))
    if problem.eq is not None:
        equal.append(problem.eq(x, *problem.args))
    if isinstance(domain, jm.sets.Ball):
        below.append(jnp.sum((x - domain.center) ** 2, keepdims=True) - domain.radius**2)
    if isinstance(domain, jm.sets.Simplex):
        equal.append(jnp.sum(x, keepdims=True) - domain.total)
    return jnp.concatenate(below), jnp.concatenate(equal)


@jax.jit
def rows(z: Array, problem: Instance) -> Array:
    return jnp.concatenate(_groups(z, problem))


@jax.jit
def jacobian(z: Array, problem: Instance) -> Array:
    mode = jax.jacrev if jax.eval_shape(rows, z, problem).size <= z.size else jax.jacfwd
    return mode(rows)(z, problem)


@jax.jit
def hessian(z: Array, multipliers: Array, problem: Instance) -> Array:
    return jax.hessian(lambda z: multipliers @ rows(z, problem))(z)


class Epigraph:
    """The data that both solvers need."""

    def __init__(self, problem: Instance) -> None:
        self.problem, n = jax.device_put(problem), np.size(problem.x0)
        self.lower, self.upper = np.full(n + 1, -np.inf), np.full(n + 1, np.inf)
        if isinstance(problem.domain, jm.sets.Box):
            self.lower[:n], self.upper[:n] = problem.domain.lower, problem.domain.upper
        if isinstance(problem.domain, jm.sets.Simplex):
            self.lower[:n] = 0
        self.start = np.clip(np.append(problem.x0, 0), self.lower, self.upper)
        self.below, self.equal = (a.size for a in jax.eval_shape(_groups, self.start, problem))
        self.start[-1] = np.max(_components(jnp.asarray(self.start[:-1]), self.problem))
        self.cost = np.eye(1, n + 1, n)[0]

    def evaluate(self, function: Callable[..., Array], *args: np.ndarray) -> np.ndarray:
        return np.asarray(function(*args, self.problem))


def slsqp(form: Epigraph, tol: float) -> Answer:
    def constraint(kind: str, part: slice) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: -form.evaluate(rows, z)[part],
            "jac": lambda z: -form.evaluate(jacobian, z)[part],
        }

    constraints = [constraint("ineq", slice(form.below))]
    if form.equal:
        constraints.append(constraint("eq", slice(form.below, None)))
    bounded = np.isfinite([form.lower, form.upper]).any()
    result = scipy.optimize.minimize(
        lambda z: z[-1],
        form.start,
        jac=lambda z: form.cost,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(form.lower, form.upper) if bounded else None,
        constraints=constraints,
        options={"ftol": tol, "maxiter": _STEPS},
    )
    verdicts = {0: Status.SOLVED, 4: Status.INFEASIBLE}
    return Answer(result.x[:-1], verdicts.get(result.status, Status.STALLED))


def ipopt(form: Epigraph, tol: float, exact: bool = True, **options: Any) -> Answer:
    import ipyopt

    n, count = form.start.size, form.below + form.equal
    triangle = np.tril_indices(n if exact else 0)

    def into(compute: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        def write(*args: Any) -> np.ndarray:
            args[-1][:] = compute(*args[:-1])
            return args[-1]

        return write

    problem = ipyopt.Problem(
        n,
        form.lower,
        form.upper,
        count,
        np.append(np.full(form.below, -np.inf), np.zeros(form.equal)),
        np.zeros(count),
        tuple(np.indices((count, n)).reshape(2, -1)),
        triangle,
        lambda z: float(z[-1]),
        into(lambda z: form.cost),
        into(functools.partial(form.evaluate, rows)),
        into(lambda z: form.evaluate(jacobian, z).ravel()),
        *([into(lambda z, y, _: form.evaluate(hessian, z, y)[triangle])] if exact else []),
    )
    if not exact:
        options["hessian_approximation"] = "limited-memory"
    problem.set(print_level=0, sb="yes", tol=tol, max_iter=_STEPS, **options)
    z, _, code = problem.solve(form.start.copy())
    verdicts = {0: Status.SOLVED, 2: Status.INFEASIBLE, 4: Status.UNBOUNDED}
    return Answer(z[:-1], verdicts.get(code, Status.STALLED))
