"""`SOLVED` means the same at every size, and ordinary starts and scales get there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxminimax as jm


def trend(x, y, weight):
    return jnp.sum((x - y) ** 2) + weight * jnp.sum(jnp.diff(x, 2) ** 2)


def noisy_wave(n):
    return np.sin(np.linspace(0, 6, n)) + 0.1 * np.random.default_rng(0).normal(size=n)


def least_trend(y, weight):
    second = scipy.sparse.diags([1.0, -2, 1], [0, 1, 2], (y.size - 2, y.size))
    matrix = scipy.sparse.eye(y.size) + weight * second.T @ second
    bands = [np.pad(matrix.diagonal(k), (k, 0)) for k in (2, 1, 0)]
    return y @ (y - scipy.linalg.solveh_banded(bands, y))


@pytest.mark.parametrize("n", [90, 1000, 20_000])
def test_a_stiff_trend_filter_in_float32(n, float32):
    y = noisy_wave(n)
    for weight in (1e1, 1e3, 1e5, 1e6):
        sol = jm.solve(trend, np.zeros(n), (y, np.float32(weight)))
        assert sol.success
        assert sol.value == pytest.approx(least_trend(y, weight), rel=1e-4)
    for weight in (1e8, 1e10):  # the Newton matrix has no digit left
        sol = jm.solve(trend, np.zeros(n), (y, np.float32(weight)))
        assert not sol.success or sol.value == pytest.approx(least_trend(y, weight), rel=1e-3)


@pytest.mark.parametrize("n", [200, 201])
def test_a_first_order_method_is_held_to_the_same_test(n, float32):
    y = noisy_wave(n)
    for weight in (1e1, 1e5, 1e7):
        data = y, np.float32(weight)
        sol = jm.solve(trend, np.zeros(n), data, solver=jm.QuasiNewton(), max_steps=300)
        assert sol.success or weight > 10
        assert not sol.success or sol.value == pytest.approx(least_trend(y, weight), rel=1e-3)


def test_a_clamped_spline():
    def ends(x):
        return jnp.concatenate([x[:2], x[-2:] - 1])

    sol = jm.solve(lambda x: jnp.sum(jnp.diff(x, 2) ** 2), np.zeros(2000), eq=ends)
    assert sol.success
    assert sol.value == pytest.approx(12 / (1998**3 - 1998), rel=1e-7)


@pytest.mark.parametrize("n", [200, 201, 501])
def test_least_squares_on_both_sides_of_each_size(n, float32):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (2 * n, n))
    matrix, target = left * np.logspace(0, -4, n) @ right.T, rng.normal(size=2 * n)
    sol = jm.solve(lambda x, a, b: jnp.sum((a @ x - b) ** 2), np.zeros(n), (matrix, target))
    if sol.success:
        assert sol.value == pytest.approx(target @ target - np.sum((target @ left) ** 2), rel=1e-3)
    else:
        assert n > 500 and "ill-conditioned" in sol.message


def ridge(x, basis, target, weight):
    return jnp.sum((basis @ x - target) ** 2) + weight * jnp.sum(x**2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_ridge_fit_in_years(dtype):
    t = np.linspace(2010, 2020, 40)
    basis, target = np.vander(t, 3), ((t - 2015) / 5) ** 2
    for weight in (1e-12, 1e-6, 1.0):
        stacked, norms = np.vstack([basis, weight**0.5 * np.eye(3)]), np.linalg.norm(basis, axis=0)
        least = np.linalg.lstsq(stacked / norms, np.pad(target, (0, 3)))[1][0]
        data = basis.astype(dtype), target.astype(dtype), dtype(weight)
        sol = jm.solve(ridge, np.zeros(3, dtype), data)
        if sol.success:
            assert sol.value == pytest.approx(least, rel=1e-3 if dtype == np.float32 else 1e-7)
        else:
            assert dtype == np.float32 and "ill-conditioned" in sol.message
            assert "float64" in sol.message


def test_a_robust_ridge_fit_to_many_rows_in_raw_units():
    """With much data, the variables are orthogonalised only if a sample calls for it."""
    u = np.linspace(-1, 1, 20_000)
    target = np.sin(3 * u) + 0.1 * np.random.default_rng(0).normal(size=u.size)

    def loss(x, basis):
        return jnp.sum(jnp.sqrt(1 + (basis @ x - target) ** 2)) + 1e-30 * x @ x

    good, raw = (jm.solve(loss, np.zeros(5), np.vander(t, 5)) for t in (u, 2005 + 15 * u))
    fit = scipy.optimize.least_squares(
        lambda x: np.vander(u, 5) @ x - target, np.zeros(5), loss="soft_l1"
    )
    assert good.success and raw.success
    assert_allclose([good.value, raw.value], fit.cost + u.size, rtol=1e-8)


def test_no_message_asks_for_float64_in_float64():
    sol = jm.solve(lambda x: jnp.where(x > 0.3, 2 * (x - 0.3), 0.3 - x), 2.0, solver=jm.SQP())
    assert sol.status == jm.Status.STALLED and "float64" not in sol.message


@pytest.mark.exhaustive
def test_a_very_stiff_variable_beside_a_very_weak_constraint(float32):
    sol = jm.solve(
        lambda z: (z[0] - 0.5) ** 2 + z[1] ** 2 + 1e9 * z[2] ** 2,
        np.zeros(3),
        ineq=lambda z: jnp.stack([1e-6 * (0.5 - z[1]), 2 - z[0] - z[2]]),
        domain=jm.sets.Box(np.array([-1, -1, 0.0]), np.array([1, 1, np.inf])),
    )
    assert sol.success
    assert_allclose(sol.x, [1, 0.5, 1], atol=1e-3)


def test_costs_of_rounding_size():
    cost = np.concatenate([[0.01, 0.03, 0.02], 1e-17 * np.arange(1, 10)])
    sol = jm.solve(
        lambda u: cost @ u,
        np.zeros(12),
        domain=jm.sets.Box(-1.0, 0.0),
        ineq=lambda u: -3 - jnp.sum(u),
        solver=jm.SQP(),
    )
    assert sol.success and sol.value == pytest.approx(-0.06)


def test_a_start_that_is_optimal_at_zero():
    sol = jm.solve(
        lambda x: jnp.stack([x[0] - x[1], x[1] - x[0]]),
        np.zeros(2),
        domain=jm.sets.Box(0.0, 1.0),
        solver=jm.InteriorPoint(),
    )
    assert sol.success and sol.value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "length",
    [jnp.linalg.norm, lambda x: jnp.linalg.norm(x) ** 2, lambda x: jnp.sqrt(x @ np.eye(2) @ x)],
    ids=["norm", "square", "root"],
)
def test_a_start_without_a_slope(length):
    sol = jm.solve(
        lambda x: jnp.sum((x - np.array([3, 4])) ** 2), np.zeros(2), eq=lambda x: length(x) - 1
    )
    assert sol.success
    assert_allclose(sol.x, [0.6, 0.8], atol=1e-8)


def test_a_rewrite_loses_no_problem():
    sol = jm.solve(lambda x: jnp.log(jnp.max(jnp.exp(x) + 1)) - x.mean() / 2, np.array([20.0, 0]))
    assert sol.success and sol.value == pytest.approx(np.log(2))


def test_debug_infs():
    with jax.debug_infs(True):
        sol = jm.solve(lambda x: (x - np.array([0.0, 2.0])) ** 2, 5.0)
    assert sol.success and sol.value == pytest.approx(1)


@pytest.mark.exhaustive
def test_a_rough_start_does_not_make_a_stiff_value_a_zero(float32):
    """The start's value is 1e9 times the optimum."""
    n, weight, rng = 200, 5e7, np.random.default_rng(0)
    blur = sum(w * np.eye(n, k=k) for k, w in zip((-1, 0, 1), (0.2, 0.6, 0.2), strict=True))
    stacked = np.vstack([blur, np.sqrt(weight) * np.diff(np.eye(n), 2, axis=0)])

    def loss(x, y):
        residuals = jnp.convolve(x, jnp.array([0.2, 0.6, 0.2]), "same") - y
        return jnp.sum(residuals**2) + weight * jnp.sum(jnp.diff(x, 2) ** 2)

    for _ in range(6):
        y = np.float32(np.sin(np.linspace(0, 6, n)) + 0.3 * rng.normal(size=n))
        sol = jm.solve(loss, np.float32(rng.normal(size=n)), (y,))
        least = np.linalg.lstsq(stacked, np.append(y, np.zeros(n - 2)))[1][0]
        assert sol.value < 1.002 * least if sol.success else "ill-conditioned" in sol.message


@pytest.mark.exhaustive
def test_a_multiplied_out_square_with_the_value_zero():
    def loss(x, D, centre):
        return centre @ D @ centre + x @ D @ x - 2 * (D @ centre) @ x

    rng = np.random.default_rng(0)
    for _ in range(20):
        turn, centre = np.linalg.qr(rng.normal(size=(5, 5)))[0], 3 * rng.normal(size=5)
        sol = jm.solve(loss, np.ones(5), (turn * np.geomspace(3e4, 3e-2, 5) @ turn.T, centre))
        assert sol.success
        assert_allclose(sol.x, centre, atol=1e-7)


@pytest.mark.exhaustive
def test_a_long_linear_control_problem():
    """A double integrator with limits on its speed and its force, against HiGHS."""
    steps = 2000
    mean, slope = (
        scipy.sparse.diags_array(pair, offsets=[0, 1], shape=(steps, steps + 1))
        for pair in ([0.5, 0.5], [-1.0 * steps, 1.0 * steps])
    )
    wave = np.cos(2 * np.pi * np.linspace(0, 1, steps + 1))
    costs = np.stack([-wave, 0 * wave, 0 * wave + 1 / (4 * np.pi**2)]) * mean.sum(axis=0) / steps
    upper = np.repeat([[np.inf], [0.125], [1.0]], steps + 1, axis=1)
    upper[:2, 0] = 0

    def dynamics(z):
        return jnp.diff(z[:2]) * steps - (z[1:, 1:] + z[1:, :-1]) / 2

    box = jm.sets.Box(-upper, upper)
    sol = jm.solve(lambda z: jnp.sum(costs * z), 0 * costs, eq=dynamics, domain=box)
    rows = scipy.sparse.block_array([[slope, -mean, None], [None, slope, -mean]])
    bounds = np.column_stack([-upper.ravel(), upper.ravel()])
    best = scipy.optimize.linprog(
        steps * costs.ravel(), A_eq=rows, b_eq=np.zeros(2 * steps), bounds=bounds
    )
    assert sol.success
    assert_allclose(sol.value, best.fun / steps, rtol=1e-6)
