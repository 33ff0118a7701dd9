"""One very stiff variable must leave the derivatives of the others alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxminimax as jm
from jaxminimax._derivatives.rule import optimal_point
from jaxminimax._derivatives.system import Found
from jaxminimax._model.problem import Point
from jaxminimax._model.statement import state

ROUTES = ["dense", pytest.param("matrix-free", marks=pytest.mark.exhaustive)]


def free_energy(p, v, temperature):
    return temperature * jnp.sum(p * jnp.log(p)) - v @ p


def softmax_slopes(v, temperature):
    p = np.exp((v - v.max()) / temperature)
    p /= p.sum()
    return p, (np.diag(p) - np.outer(p, p)) / temperature


@pytest.mark.exhaustive
def test_a_share_of_1e_16_on_a_simplex():
    def shares(v):
        return jm.solve(free_energy, np.ones(3) / 3, (v, 0.02), domain=jm.sets.Simplex()).x

    v = np.array([1, 0.3, 0.9])
    assert_allclose(jax.jit(jax.jacrev(shares))(v), softmax_slopes(v, 0.02)[1], atol=1e-7)


def slopes_at(fun, domain, x, normal, theta, *args):
    """dx/dtheta by the rule alone, at a solution that is known."""

    def moved(theta):
        statement = state((fun, None, None), x, (theta, *args), domain)
        point = Point(x, jnp.ones(1, x.dtype), x[:0], x[:0], normal)
        return optimal_point(statement, point, Found(jnp.zeros_like(x), jnp.zeros((), x.dtype))).x

    return jax.jacfwd(moved)(theta)


@pytest.mark.parametrize("route", ROUTES, indirect=True)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_tiny_shares(route, dtype):
    v = np.array([1, 0.3, 0.9, 0.95, 0.5])
    slopes = jax.jit(lambda *given: slopes_at(free_energy, jm.sets.Simplex(), *given))
    for temperature in (0.2, 0.05, 0.03, 0.02, 0.015):
        p, expected = softmax_slopes(v, temperature)
        normal = v - temperature * (np.log(p) + 1)
        found = slopes(*(dtype(a) for a in (p, normal, v, temperature)))
        assert_allclose(found, expected, atol=1e-9 if dtype == np.float64 else 2e-4)


@pytest.mark.parametrize("route", ROUTES, indirect=True)
@pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("name", ["ball", pytest.param("plane", marks=pytest.mark.exhaustive)])
def test_a_stiff_variable_on_a_boundary(route, dtype, name):
    x = np.array([0.5, -0.5, 0.1, 0.7])
    domain = jm.sets.Ball() if name == "ball" else jm.sets.Halfspace(dtype(x), dtype(1))

    def fun(y, pull, stiffness):
        return stiffness @ (y - dtype(x) - pull) ** 2 / 2 - 2 * dtype(x) @ y

    slopes = jax.jit(lambda *given: slopes_at(fun, domain, *given))
    for stiff in (1, 1e4, 1e8, 1e12, 1e16):
        stiffness = np.array([1, stiff, 2, 3])
        compliance = 1 / (stiffness + (2 if name == "ball" else 0))
        along = compliance * x
        expected = (np.diag(compliance) - np.outer(along, along) / (along @ x)) * stiffness
        found = slopes(*(dtype(a) for a in (x, 2 * x, 0 * x, stiffness)))
        assert_allclose(found, expected, atol=1e-8 if dtype == np.float64 else 2e-4)


@pytest.mark.exhaustive
def test_infinite_curvature_on_a_bound():
    def fun(x, theta):
        return x[0] ** 1.5 + x[0] + (x[1] - theta) ** 2

    found = slopes_at(fun, jm.sets.NonNegative(), jnp.array([0.0, 2]), jnp.array([-1.0, 0]), 2.0)
    assert_allclose(found, [0, 1], atol=1e-9)
