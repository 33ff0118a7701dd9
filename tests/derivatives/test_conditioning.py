"""A finite derivative is right however ill-conditioned the problem, and a fit's stays finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular

import jaxminimax as jm

FAR = jm.sets.Ball(0.0, 1e15)  # it never binds, but keeps a fit from being whitened


def design(rng, shape, condition):
    """All singular values are 1, but the last."""
    left, right = (np.linalg.qr(rng.normal(size=(rows, shape[1])))[0] for rows in shape)
    return left * np.append(np.ones(shape[1] - 1), 1 / condition) @ right


def by_qr(A, y):
    q, r = np.linalg.qr(np.asarray(A, float))
    return solve_triangular(r, q.T @ y)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def squares(A, y, **options):
    return jm.solve(lambda x: jnp.sum((A @ x - y) ** 2), jnp.zeros(A.shape[1]), **options)


def along_targets(solve):
    def slope(A, y, change):
        _, slope, sol = jax.jvp(lambda y: ((s := solve(A, y)).x, s), (y,), (change,), has_aux=True)
        return slope, sol

    return jax.jit(slope)


def test_a_fit_in_raw_years():
    rng = np.random.default_rng(0)
    A, y = np.vander(np.linspace(2000, 2020, 30), 4), rng.normal(size=30)

    def fit(scale, y):
        return squares(scale * A, y).x

    in_scale, in_y = jax.jit(jax.jacrev(fit, (0, 1)))(1.0, y)
    assert_allclose(in_scale, -by_qr(A, y), rtol=1e-5)
    assert error(in_y, by_qr(A, np.eye(30))) < 1e-6
    assert error(in_y @ A[:, 1], np.eye(4)[1]) < 1e-2


@pytest.mark.exhaustive
def test_a_uniform_fit_moves_with_its_reference():
    slope = along_targets(lambda A, y: jm.solve(lambda x: A @ x - y, jnp.zeros(4), absolute=True))
    rng = np.random.default_rng(1)
    for condition in (1e2, 1e6, 1e10):
        A, (y, change) = design(rng, (30, 4), condition), rng.normal(size=(2, 30))
        found, sol = slope(A, y, change)
        residuals = A @ sol.x - y
        held = np.argsort(-abs(residuals))[:5]
        levelled = np.column_stack([A[held], -np.sign(residuals[held])])
        assert sol.success and error(found, np.linalg.solve(levelled, change[held])[:4]) < 1e-5


@pytest.mark.quick("float64-dense")
@pytest.mark.parametrize("route", ["dense", "matrix-free"], indirect=True)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_right_or_nan_without_whitening(route, dtype):
    slope, rng = along_targets(lambda A, y: squares(A, y, domain=FAR)), np.random.default_rng(2)
    limit, tolerance = (1e9, 1e-3) if dtype == "float64" else (1e4, 2e-2)
    with jax.enable_x64(dtype == "float64"):
        for condition in np.geomspace(10, limit, 30):
            A, y = design(rng, (30, 4), condition).astype(dtype), rng.normal(size=30).astype(dtype)
            usual = np.linalg.norm(by_qr(A, np.eye(30)))  # the slope along a random change
            for change in rng.normal(size=(3, 30)).astype(dtype):
                found, sol = slope(A, y, change)
                off = np.linalg.norm(found - by_qr(A, change)) / usual
                assert not (sol.success and off > tolerance), condition
                assert condition > limit**0.4 or off <= tolerance, condition
            for step in rng.normal(size=(3, 4)):  # a change that x can follow exactly
                found, sol = slope(A, y, change := (A @ step).astype(dtype))
                off = error(found, by_qr(A, change))
                assert not (sol.success and off > tolerance), condition
                assert condition > limit**0.4 or off <= tolerance, condition


@pytest.mark.exhaustive
def test_a_stiff_trend_filter_in_float32(float32):
    n, rng = 400, np.random.default_rng(3)
    y, change = np.float32([np.sin(np.linspace(0, 6, n)), rng.normal(size=n)])

    def smoothed(weight, y):
        return jm.solve(lambda x: jnp.sum((x - y) ** 2) + weight * jnp.sum(jnp.diff(x, 2) ** 2), y)

    found, sol = along_targets(smoothed)(np.float32(1e5), y, change)
    stacked = np.vstack([np.sqrt(1e5) * np.diff(np.eye(n), 2, axis=0), np.eye(n)])
    assert sol.success and error(found, by_qr(stacked, np.append(np.zeros(n - 2), change))) < 1e-4


@pytest.mark.exhaustive
def test_a_shift_that_changes_nothing_is_no_obstacle():
    """The logits of a softmax fit are unique up to a constant, and its shares are the data's."""

    def shares(counts):
        sol = jm.solve(lambda x: jnp.sum(counts) * jax.nn.logsumexp(x) - counts @ x, jnp.zeros(4))
        return jax.nn.softmax(sol.x)

    counts = np.array([1.0, 2, 3, 7])
    expected = (np.eye(4) - counts[:, None] / 13) / 13
    assert_allclose(jax.jit(jax.jacrev(shares))(counts), expected, atol=1e-8)


@pytest.mark.exhaustive
def test_a_lasso_that_stays_at_its_start_of_zero():
    def shrunk(y):
        return jm.solve(lambda x: jnp.sum((x - y) ** 2) + 4 * jnp.sum(jnp.abs(x)), jnp.zeros(3))

    slope, sol = along_targets(lambda _, y: shrunk(y))(None, np.array([0.3, -1, 0.5]), np.ones(3))
    assert sol.success
    assert_allclose(slope, 0, atol=1e-9)


@pytest.mark.exhaustive
def test_too_few_equations_leave_a_derivative_that_keeps_them():
    rng = np.random.default_rng(4)
    A, y = rng.normal(size=(3, 6)), rng.normal(size=3)
    slopes = jax.jit(jax.jacrev(lambda y: squares(A, y, domain=FAR).x))(y)
    assert_allclose(A @ slopes, np.eye(3), atol=1e-6)
