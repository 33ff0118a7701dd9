"""Derivatives at norms, zero weights, doubtful rows and kinks in t, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxminimax as jm

exhaustive = pytest.mark.exhaustive


def along(solve, at, change):
    """The solutions of a batch, and their derivatives along `change`."""
    return jax.jit(jax.vmap(lambda a, d: jax.jvp(solve, (a,), (d,))))(at, change)


@pytest.mark.parametrize(
    ("groups", "count", "route"),
    [
        (4, 400, "dense"),
        pytest.param(150, 12, "sparse", marks=exhaustive),
        pytest.param(4, 200, "matrix-free", marks=exhaustive),
    ],
    indirect=["route"],
)
def test_group_lasso(groups, count, route):
    def solve(data):
        a, weight = data
        return jm.solve(
            lambda x: jnp.sum((x - a) ** 2) / 2 + weight @ jnp.linalg.norm(x, axis=1), 0 * a
        )

    def exact(data):
        a, weight = data
        return a * jnp.maximum(1 - weight / jnp.linalg.norm(a, axis=1), 0)[:, None]

    rng = np.random.default_rng(0)
    a, da = rng.normal(size=(2, count, groups, 3))
    weight, dweight = np.full((count, groups), 1.5), rng.uniform(size=(count, groups))
    a[0, :4] = [[0.2, 0, 1.2], [-0.7, 0.2, 0.3], [-0.7, 0.2, 0], [1.9, 0.8, -3.2]]
    da[0], dweight[0] = 0, 1
    weight[1::4, 0] = 0
    sol, change = along(solve, (a, weight), (da, dweight))
    x, dx = along(exact, (a, weight), (da, dweight))
    assert sol.success.all()
    assert_allclose(change.x[0, 3], -a[0, 3] / np.linalg.norm(a[0, 3]), rtol=1e-6)
    assert_allclose(change.x, dx, atol=1e-5)
    slopes = np.sum((a - x) * da, axis=2) + dweight * np.linalg.norm(x, axis=2)
    assert_allclose(change.value, slopes.sum(axis=1), atol=1e-5)


@pytest.mark.parametrize("solver", [None, pytest.param(jm.InteriorPoint(), marks=exhaustive)])
def test_a_weight_of_zero(solver):
    def fields(w, y):
        sol = jm.solve(lambda x: x**2 / 2 + w @ jnp.abs(x - y), 0.0, solver=solver)
        return jnp.stack([sol.value, sol.x])

    rng = np.random.default_rng(0)
    w = rng.uniform(0, 0.3, (50, 3)) * (rng.random((50, 3)) < 0.6)
    y = rng.uniform(1, 4, (50, 3)) * rng.choice([-1, 1], (50, 3))
    w[0], y[0] = (0.3, 0.3, 0), (1, 2, -4)
    slopes = jax.jit(jax.vmap(jax.jacrev(fields)))(w, y)
    assert_allclose(slopes[0, 0], [0.4, 1.4, 4.6], rtol=1e-8)
    x = np.sum(w * np.sign(y), axis=1, keepdims=True)
    assert_allclose(slopes[:, 0], abs(x - y), atol=1e-7)
    assert_allclose(slopes[:, 1], np.sign(y), atol=1e-7)


@exhaustive
@pytest.mark.parametrize("solver", [None, jm.InteriorPoint()])
def test_kinks_that_bear_no_force_hold_nothing(solver):
    def solve(data):
        a, weight = data

        def limits(x):
            norms = jnp.linalg.norm(x.reshape(3, 2), axis=1).sum()
            return jnp.stack([jnp.abs(x).sum(), jax.nn.relu(x).sum()] + [norms] * bool(solver)) - 50

        def fun(x):
            return jnp.sum((x - a) ** 2) / 2 + weight * jm.cvar(x, 0.25)

        return jm.solve(fun, jnp.ones(6), ineq=limits, solver=solver)

    a = np.array([[0, 0, 1, 2, 0, -1], [0, 0, 0, 0, 0, 0], [3, 0, 1, 2, 0, 0.0]])
    da, dweight = np.random.default_rng(0).normal(size=a.shape), np.array([0, 0, 1.0])
    sol, change = along(solve, (a, np.zeros(3)), (da, dweight))
    assert sol.success.all()
    assert_allclose(change.x, da - np.outer(dweight, [2 / 3, 0, 0, 1 / 3, 0, 0]), atol=1e-6)


def test_a_multiplier_without_bound():
    def solve(b):
        return jm.solve(lambda x: x**2, 0.0, eq=lambda x: (x - b) ** 2)

    b = np.array([1.0, 0.3, -2.0, 7.0])
    sol, change = along(solve, b, np.ones(4))
    for found, exact in [(change.value, 2 * b), (change.x, 1)]:
        assert (~sol.success | np.isnan(found) | np.isclose(found, exact, rtol=1e-3)).all()


@exhaustive
@pytest.mark.parametrize("solver", [None, jm.InteriorPoint()])
def test_lasso_in_float32(solver, float32):
    def solve(data):
        A, y, weight = data

        def fun(x):
            return jnp.sum((A @ x - y) ** 2) / 2 + weight * jnp.abs(x).sum()

        return jm.solve(fun, jnp.zeros(40), solver=solver)

    rngs = [np.random.default_rng(seed) for seed in range(10, 110)]
    A = np.stack([rng.normal(size=(20, 40)) for rng in rngs])
    y = A[:, :, :3].sum(axis=2) + np.stack([rng.normal(size=20) for rng in rngs]) / 2
    sol, change = along(solve, (A, y, np.full(100, 0.5)), (0 * A, 0 * y, np.ones(100)))
    exact = np.stack([lasso_slope(*data, 0.5) for data in zip(A, y, strict=True)])
    errors = np.linalg.norm(change.x - exact, axis=1) / np.linalg.norm(exact, axis=1)
    errors = errors[np.asarray(sol.success)]
    assert np.sum(errors < 0.01) >= 95 and not np.any(errors > 0.01)


def lasso_slope(A, y, weight):
    """dx/dweight, along the exact path of solutions from x = 0."""
    x, level = np.zeros(A.shape[1]), abs(y @ A).max()
    support = abs(y @ A) == level
    while True:
        pull, slope = (y - A @ x) @ A, np.zeros_like(x)
        slope[support] = -np.linalg.solve(A[:, support].T @ A[:, support], np.sign(pull[support]))
        turn = A.T @ A @ slope
        with np.errstate(all="ignore"):
            joins = np.stack([(level - pull) / (1 + turn), (level + pull) / (1 - turn)])
            events = np.where(support, x / slope, joins)
        events = np.where(events > 1e-10, events, np.inf).min(axis=0)
        if (step := events.min()) >= level - weight:
            return slope
        x, level = x - step * slope, level - step
        support[events.argmin()] ^= True


@exhaustive
def test_a_kink_in_t_that_moves_with_x():
    # The peak is at t = x, with the height x^2 + p x.
    def solve(p):
        return jm.solve(jm.over(lambda x, t: x**2 + p * t - jnp.abs(t - x), -2, 2), -1.0)

    p = np.append(0.2, np.linspace(-0.9, 0.9, 10))
    sol, change = along(solve, p, np.ones_like(p))
    assert sol.success.all()
    assert_allclose(sol.value, -(p**2) / 4, atol=1e-9)
    assert_allclose([sol.x, change.value, change.x], [-p / 2, -p / 2, 0 * p - 0.5], atol=1e-6)


@exhaustive
def test_a_kink_in_t_that_moves_with_the_data():
    # The error is -value at the kink, and value at both ends.
    def solve(p):
        error = jm.over(lambda c, t: c[0] + c[1] * t - jnp.abs(t - p), -1, 1)
        sol = jm.solve(error, jnp.zeros(2), absolute=True, solver=jm.SQP())
        return jnp.append(sol.x, sol.value)

    def exact(p):
        return jnp.stack([(1 + p**2) / 2, -p, (1 - p**2) / 2])

    p = np.array([0.3, 0.0, -0.77, 0.95])
    found, wanted = (along(jax.jacrev(f), p, np.ones(4)) for f in (solve, exact))
    assert_allclose(found[0][0, 2], -0.3, atol=1e-6)
    assert_allclose(found, wanted, atol=1e-5)


@exhaustive
def test_a_curved_ridge_in_a_box():
    # On the ridge t0 = x + t1^2 / 2, the height is x^2 + p x + (p - 2) t1^2 / 2 + t1 x.
    def solve(p):
        def f(x, t):
            return x**2 + p * t[0] + t[1] * (x - t[1]) - jnp.abs(t[0] - t[1] ** 2 / 2 - x)

        return jm.solve(jm.over(f, [-2, -2], 2), -1.0)

    def exact(p):
        x = -p / (2 + 1 / (2 - p))
        return x, p * x / 2

    p = np.linspace(-0.8, 0.8, 6)
    (sol, change), (wanted, slopes) = (along(f, p, np.ones(6)) for f in (solve, exact))
    assert sol.success.all()
    assert_allclose(sol.value, wanted[1], atol=1e-8)
    assert_allclose([sol.x, change.x, change.value], [wanted[0], *slopes], atol=1e-4)


@exhaustive
def test_a_jump_in_t_that_moves_with_the_data():
    # The best constant for a ramp that drops to zero at `edge` is off by half its top.
    def solve(edge, slope):
        error = jm.over(lambda x, t: jnp.where(t < edge, slope * t, 0) - x, 0.0, 1.0)
        return jm.solve(error, 0.0, absolute=True)

    value, (by_edge, by_slope) = jax.value_and_grad(lambda *p: solve(*p).value, (0, 1))(0.6, 2.0)
    assert value == pytest.approx(0.6, rel=1e-6)
    assert np.isnan(by_edge) and by_slope == pytest.approx(0.3, rel=1e-6)


@exhaustive
def test_bounds_that_barely_bind_or_barely_miss_in_float32(float32):
    """The projection on a box, with a value so large that the tolerance hides their multipliers."""
    rng, n = np.random.default_rng(0), 2000
    y = np.float32(np.append(rng.uniform(-2, 3, n - 40), np.linspace(-2e-3, 2e-3, 40)))

    def projected(y):
        sol = jm.solve(lambda x: jnp.sum((x - y) ** 2), 0 * y, domain=jm.sets.Box(0, 1))
        return sol.x, sol.success

    _, slopes, solved = jax.jvp(projected, (y,), (np.ones_like(y),), has_aux=True)
    assert solved
    assert_allclose(slopes, (y > 0) & (y < 1), atol=1e-3)
