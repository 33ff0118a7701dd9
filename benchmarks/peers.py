"""Other solvers, each on its best formulation.

A peer takes a problem and does its setup. It returns a function from a tolerance to the solution,
and to its own solve time if it reports one that leaves out modelling.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from benchmarks import epigraph
from benchmarks.epigraph import Instance

Run = Callable[[float], tuple[Any, float | None]]


def slsqp(problem: Instance) -> Run:
    form = epigraph.Epigraph(problem)
    return lambda tol: (epigraph.slsqp(form, tol).x, None)


def ipopt(problem: Instance, exact: bool = True) -> Run:
    form = epigraph.Epigraph(problem)
    return lambda tol: (epigraph.ipopt(form, tol, exact, mu_strategy="adaptive").x, None)


def ipopt_lbfgs(problem: Instance) -> Run:
    return ipopt(problem, exact=False)


def _through_cvxpy(n: int, model: Callable[..., tuple[Any, list[Any]]]) -> Run:
    import cvxpy as cp

    x, t = cp.Variable(n), cp.Variable()
    objective, constraints = model(cp, x, t)
    problem = cp.Problem(cp.Minimize(objective), constraints)

    def run(tol: float) -> tuple[Any, float]:
        problem.solve(cp.CLARABEL, warm_start=False, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return x.value, problem.solver_stats.solve_time

    return run


def clarabel_quadratics(problem: Instance) -> Run:
    def model(cp: Any, x: Any, t: Any) -> tuple[Any, list[Any]]:
        return t, [
            cp.sum_squares(np.linalg.cholesky(A / 2).T @ x) + b @ x + c <= t
            for A, b, c in zip(*problem.args, strict=True)
        ]

    return _through_cvxpy(problem.x0.size, model)


def clarabel_ball(problem: Instance) -> Run:
    (points,) = problem.args
    norms = np.sum(points**2, axis=1)
    return _through_cvxpy(
        problem.x0.size, lambda cp, x, t: (cp.sum_squares(x) + t, [norms - 2 * points @ x <= t])
    )


def slsqp_ball(problem: Instance) -> Run:
    """As a QP, whose constraints' Jacobian is constant."""
    (points,) = problem.args
    norms, matrix = np.sum(points**2, axis=1), np.column_stack([2 * points, np.ones(len(points))])
    constraint = {"type": "ineq", "fun": lambda z: matrix @ z - norms, "jac": lambda z: matrix}

    def run(tol: float) -> tuple[Any, None]:
        result = scipy.optimize.minimize(
            lambda z: (z[:-1] @ z[:-1] + z[-1], np.append(2 * z[:-1], 1)),
            np.append(problem.x0, norms.max()),
            jac=True,
            method="SLSQP",
            constraints=constraint,
            options={"ftol": tol, "maxiter": 1000},
        )
        return result.x[:-1], None

    return run


def highs(problem: Instance, method: str = "highs-ds") -> Run:
    basis, target = problem.args
    matrix = np.column_stack([np.vstack([basis, -basis]), -np.ones(2 * len(basis))])
    cost, limits = np.eye(matrix.shape[1])[-1], np.concatenate([target, -target])

    def run(tol: float) -> tuple[Any, None]:
        options = {"presolve": False, "primal_feasibility_tolerance": max(tol, 1e-10)}
        result = scipy.optimize.linprog(
            cost, matrix, limits, bounds=(None, None), method=method, options=options
        )
        return result.x[:-1], None

    return run


def cooled_lbfgs(problem: Instance) -> Run:
    """L-BFGS on log-sum-exp, with the temperature cut tenfold down to tol times the value."""
    on_device = jax.device_put(problem)

    @jax.jit
    @jax.value_and_grad
    def soft(x: Array, temperature: float, problem: Instance) -> Array:
        return temperature * jax.nn.logsumexp(problem.fun(x, *problem.args) / temperature)

    def objective(x: np.ndarray, temperature: float) -> tuple[float, np.ndarray]:
        value, gradient = soft(x, temperature, on_device)
        return float(value), np.asarray(gradient)

    size = max(1.0, abs(float(jnp.max(problem.fun(problem.x0, *problem.args)))))

    def run(tol: float) -> tuple[Any, None]:
        x = problem.x0
        for level in 10.0 ** -np.arange(2, round(-np.log10(tol)) + 1):
            options = {"ftol": level * 1e-5, "gtol": 0, "maxiter": 2000}
            x = scipy.optimize.minimize(
                objective, x, (level * size,), jac=True, method="L-BFGS-B", options=options
            ).x
        return x, None

    return run


@dataclasses.dataclass(frozen=True)
class BatchPeer:
    """A solver of a batch of enclosing balls: `centres(points, tol)`, differentiable."""

    centres: Callable[[Array, float], Array]

    def solving(self, points: Array) -> Run:
        solve = jax.jit(self.centres, static_argnums=1)
        return lambda tol: (solve(points, tol).block_until_ready(), None)

    def differentiating(self, points: Array) -> Run:
        def total(points: Array, tol: float) -> tuple[Array, Array]:
            centres = self.centres(points, tol)
            return jnp.sum(centres), centres

        both = jax.jit(jax.grad(total, has_aux=True), static_argnums=1)
        return lambda tol: (jax.block_until_ready(both(points, tol))[::-1], None)


def qpax_balls(shape: tuple[int, ...]) -> BatchPeer:
    import qpax

    _, m, n = shape

    def centre(points: Array, tol: float) -> Array:
        quadratic = jnp.diag(jnp.append(jnp.full(n, 2.0), 0))
        rows = -jnp.column_stack([2 * points, jnp.ones(m)])
        data = (jnp.eye(n + 1)[n], jnp.zeros((0, n + 1)), jnp.zeros(0), rows)
        return qpax.solve_qp_primal(quadratic, *data, -jnp.sum(points**2, 1), solver_tol=tol)[:n]

    return BatchPeer(jax.vmap(centre, (0, None)))


def moreau_balls(shape: tuple[int, ...]) -> BatchPeer:
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    _, m, n = shape
    x, t, points, norms = cp.Variable(n), cp.Variable(), cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + t), [norms - 2 * points @ x <= t])
    layer = CvxpyLayer(problem, [points, norms], [x], solver="MOREAU")
    return BatchPeer(lambda batch, _: layer(batch, jnp.sum(batch**2, axis=2))[0])
