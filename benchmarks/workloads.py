"""The benchmark's problems, each with its peers and the speed-up that the project aims for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxminimax as jm
from benchmarks import peers

Instance = jm.problems.Instance


@dataclasses.dataclass(frozen=True)
class Single:
    """One instance of a family."""

    family: str
    sizes: dict[str, int]
    target: float
    peers: dict[str, Callable[[Any], peers.Run]]
    second_order: bool = True  # whether our steps need a Hessian

    def data(self) -> Any:
        return jm.problems.FAMILIES[self.family](0, **self.sizes)

    @staticmethod
    def ours(problem: Instance) -> tuple[Any, Array, Array]:
        sol = problem.solve()
        return sol.x, sol.status, sol.steps

    @staticmethod
    def values(problem: Instance, x: Any) -> Array:
        values = problem.fun(x, *problem.args)
        return jnp.max(jnp.abs(values) if problem.absolute else values)

    def derivatives(self, problem: Instance) -> Any:
        """What one step needs, by plain autodiff."""
        return _derivatives(lambda x: problem.fun(x, *problem.args), problem.x0, self.second_order)

    @staticmethod
    def gradient(problem: Instance) -> Any:
        return jax.grad(lambda args: jnp.sum(problem.solve(args=args).x))(problem.args)


def _derivatives(fun: Callable[[Array], Array], x: Array, second_order: bool) -> Any:
    values = fun(x)
    jacobian = (jax.jacrev if values.size <= x.size else jax.jacfwd)(fun)(x)
    return values, jacobian, jax.hessian(lambda x: values @ fun(x))(x) if second_order else None


def _distances(x: Array, points: Array) -> Array:
    return jnp.sum((x - points) ** 2, axis=-1)


@dataclasses.dataclass(frozen=True)
class Batch:
    """2,048 enclosing balls of 32 points in 8 dimensions, under `vmap`."""

    differentiate: bool
    target: float = 5

    @property
    def peers(self) -> dict[str, Callable[[Any], peers.Run]]:
        def setup(make: Callable[[Any], peers.BatchPeer], points: Array) -> peers.Run:
            peer = make(points.shape)
            return (peer.differentiating if self.differentiate else peer.solving)(points)

        makers = {"qpax": peers.qpax_balls, "cvxpylayers with Moreau": peers.moreau_balls}
        return {name: functools.partial(setup, make) for name, make in makers.items()}

    def data(self) -> Any:
        return jnp.asarray(np.random.default_rng(0).normal(size=(2048, 32, 8)))

    def ours(self, points: Array) -> tuple[Any, Array, Array]:
        def total(points: Array) -> tuple[Array, Any]:
            sol = jax.vmap(lambda p: jm.solve(_distances, jnp.zeros(8), p))(points)
            return jnp.sum(sol.x), (sol.x, sol.status, sol.steps)

        if not self.differentiate:
            return total(points)[1]
        gradient, (x, status, steps) = jax.grad(total, has_aux=True)(points)
        return (x, gradient), status, steps

    def values(self, points: Array, result: Any) -> Array:
        x = result[0] if self.differentiate else result
        return jnp.max(_distances(x[:, None], points), axis=1)

    def derivatives(self, points: Array) -> Any:
        return jax.vmap(lambda p: _derivatives(lambda x: _distances(x, p), p[0], True))(points)

    def gradient(self, points: Array) -> Any:
        return Batch(True).ours(points)[0][1]


_NEWTON = {"SLSQP": peers.slsqp, "IPOPT": peers.ipopt}
_BALL = {"Clarabel": peers.clarabel_ball, "SLSQP": peers.slsqp_ball}
_QUADRATICS = {"Clarabel": peers.clarabel_quadratics, **_NEWTON}
_LP = {
    "HiGHS simplex": peers.highs,
    "HiGHS interior point": functools.partial(peers.highs, method="highs-ipm"),
    "SLSQP": peers.slsqp,
}
_COOLED = {"L-BFGS on log-sum-exp": peers.cooled_lbfgs}

WORKLOADS: dict[str, Single | Batch] = {
    "small": Single("quadratics", {"n": 10, "m": 5}, 8, _QUADRATICS),
    "dense": Single("quadratics", {"n": 100, "m": 50}, 3, _QUADRATICS),
    "ball": Single("enclosing_ball", {"n": 10, "m": 1000}, 5, _BALL),
    "tall": Single("enclosing_ball", {"n": 50, "m": 20_000}, 30, _BALL),
    "chebyshev": Single("chebyshev", {"n": 40, "m": 2000}, 15, _LP),
    "groups": Single("logistic_groups", {"n": 50, "m": 20, "rows": 500}, 3, _NEWTON),
    "wide": Single("separable", {"n": 100_000, "m": 10}, 10, _COOLED, second_order=False),
    "wide-groups": Single(
        "logistic_groups",
        {"n": 5000, "m": 10, "rows": 200},
        2,
        {"IPOPT with L-BFGS": peers.ipopt_lbfgs, **_COOLED},
        second_order=False,
    ),
    "batch": Batch(differentiate=False),
    "batch-grad": Batch(differentiate=True),
}
