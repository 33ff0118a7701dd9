"""Scale, degeneracy and verdicts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxminimax as jm
from tests.reference import check, pair, planes

Status = jm.Status


def disguised(x, factor, offset, shift):
    return factor * pair(x - shift) + offset


@pytest.mark.parametrize(
    ("factor", "offset", "shift", "start"),
    [
        (1e-16, 0, 0, 5),
        (1e12, 0, 0, 5),
        (1, 1e6, 0, 5),
        (1, 0, 0, 1e8),
        (1, 0, 1e8, 0),
        (1, 1e6, 1e6, 1e9),
        (1, -1, -1, 5),
        (1, 0, 0, 1),
    ],
)
def test_units_offsets_and_starts(factor, offset, shift, start):
    sol = jm.solve(disguised, float(start), tuple(map(float, (factor, offset, shift))))
    assert sol.success
    assert_allclose(sol.x - shift, 1, atol=1e-7)


def test_units_of_variables():
    check(jm.solve(lambda x: planes(x * np.array([1e6, 1e-6])), np.zeros(2)), value=1.75)


def test_repeated_equality():
    check(jm.solve(lambda x: x, np.zeros(2), eq=lambda x: jnp.full(3, x.sum() - 2)), x=1)


def test_start_with_zero_gradients():
    check(jm.solve(lambda x: x**2, np.zeros(2), eq=lambda x: x.sum() - 1), x=0.5)


def test_bounds_of_every_kind():
    def solve(lower, upper):
        return jm.solve(pair, 5.0, domain=jm.sets.Box(lower, upper), ineq=lambda x: jnp.zeros(0))

    check(solve(-np.inf, np.inf), x=1)
    check(solve(-1e30, 1e30), x=1)
    check(solve(0.5, 0.5), x=0.5, value=2.25, normal=3)
    assert solve(1.0, 0.0).status == Status.INFEASIBLE
    assert "domain is empty" in solve(1.0, 0.0).message
    assert solve(np.nan, 0.0).status == Status.NON_FINITE


def test_more_active_components_than_needed():
    points = np.tile([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]], (2, 1))
    check(jm.solve(lambda x: jnp.sum((x - points) ** 2, axis=1), np.ones(3)), value=1, x=0)


def test_exact_fit():
    t = np.linspace(0, 1, 50)
    sol = jm.solve(lambda c: jnp.polyval(c, t) - t**2, np.zeros(4), absolute=True)
    check(sol, x=[0, 1, 0, 0], value=0)


@pytest.mark.exhaustive
def test_never_evaluates_outside_the_box():
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return jnp.stack([-jnp.log(x), x - 1])

    check(jm.solve(fun, 3.0, domain=jm.sets.Box(0, 3)), x=1)
    check(jm.solve(fun, -7.0, domain=jm.sets.Box(0, 3)), x=1)
    assert 0 <= min(seen) <= max(seen) <= 3


@pytest.mark.exhaustive
def test_thin_cone():
    sol = jm.solve(
        lambda x: jnp.stack([x[0], x[0] / 2]),
        np.ones(2),
        ineq=lambda x: jnp.stack([x[1], -x[1]]) - 0.001 * x[0],
    )
    check(sol, x=0)


def test_no_interior():
    check(jm.solve(pair, 5.0, ineq=lambda x: jnp.stack([x - 0.5, 0.5 - x])), x=0.5)
    check(jm.solve(pair, 5.0, domain=jm.sets.Ball(0.5, 0.0)), x=0.5)


@pytest.mark.parametrize("absolute", [False, True])
def test_padding(absolute):
    sol = jm.solve(lambda x: jnp.append(pair(x), -jnp.inf), 5.0, absolute=absolute)
    check(sol, x=1, weights=[0.5, 0.5, 0])


def test_integer_start():
    check(jm.solve(pair, np.array([5])), x=[1])


def test_infeasible_gives_the_least_violation():
    sol = jm.solve(pair, 5.0, ineq=lambda x: jnp.stack([x, 3 * (0.5 - x)]))
    assert sol.status == Status.INFEASIBLE
    assert sol.steps < 50
    assert_allclose(sol.x, 0.375, atol=1e-5)


def test_unbounded():
    sol = jm.solve(lambda x: jnp.stack([x, 2 * x]), 0.0)
    assert sol.status == Status.UNBOUNDED
    assert sol.steps < 20


def test_start_beside_a_saddle_is_not_unbounded():
    check(jm.solve(lambda x: x**4 - x**2, 1e-12), value=-0.25)


def test_non_finite():
    sol = jm.solve(pair, 5.0, (0.0, np.nan))
    assert (sol.status, sol.steps, sol.x) == (Status.NON_FINITE, 0, 5)
    sol = jm.solve(lambda x: jnp.stack([jnp.cbrt(0 * x[1]), x[0] - 1]), np.zeros(2))
    assert sol.status == Status.NON_FINITE
    assert "derivative" in sol.message


@pytest.mark.quick("each")
@pytest.mark.parametrize("where", ["each", "components", "ineq"])
def test_one_nan_among_many_rows(where):
    """XLA's maximum of several thousand entries skips NaN."""
    offsets = np.zeros(10_000)
    offsets[777] = np.nan

    def rows(x, offset):
        return (x - 1) ** 2 - 1 + offset

    if where == "ineq":
        sol = jm.solve(lambda x, _: x**2, 0.3, (offsets,), ineq=rows)
    else:
        sol = jm.solve(jm.each(rows) if where == "each" else rows, 0.3, (offsets,))
    assert sol.status == jm.Status.NON_FINITE


def test_unfinished_solves_return_the_best_point():
    problem = jm.problems.CLASSICS["CB2"]
    limited = jm.solve(problem.fun, problem.x0, tol=1e-9, max_steps=2)
    assert limited.status == Status.MAX_STEPS
    assert limited.value < jnp.max(problem.fun(problem.x0))

    noisy = jm.solve(lambda x: problem.fun(x.astype(jnp.float32)), problem.x0)
    assert noisy.status == Status.ALMOST_SOLVED
    assert_allclose(noisy.value, problem.optimum, rtol=1e-5)

    def magnitude(x):  # a kink that is written with where is not rewritten
        return jnp.where(x >= 0, x, -x)

    kinked = jm.solve(lambda x: magnitude(x - np.pi) + magnitude(x + 1) / 2 + 1, 0.0)
    assert kinked.status == Status.STALLED
    assert kinked.steps < 100
    assert_allclose(kinked.x, np.pi, rtol=1e-6)


def ball(points):
    return jm.solve(lambda x: jnp.sum((x - points) ** 2, axis=1), jnp.zeros_like(points[0]))


def test_float32_batch():
    points = np.random.default_rng(0).normal(size=(500, 32, 8)).astype(np.float32)
    single, double = (jax.vmap(ball)(jnp.asarray(points, t)) for t in (np.float32, np.float64))
    assert single.success.all() and double.success.all()
    assert single.x.dtype == single.value.dtype == single.weights.dtype == np.float32
    assert_allclose(single.value, double.value, rtol=1e-5)
    assert_allclose(single.x, double.x, atol=1e-4)


def test_lanes_are_independent(float32):
    solve = jax.vmap(lambda b: jm.solve(pair, 5.0, (0.0, b)))
    calm, wild = solve(jnp.array([2.0, 2, 2])), solve(jnp.array([2, 1e4, jnp.nan]))
    assert_array_equal(calm.x[0], wild.x[0])
    assert_array_equal(calm.weights[0], wild.weights[0])
    assert wild.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.NON_FINITE]
    assert_allclose(wild.x[:2], [1, 5e3], rtol=1e-5)
