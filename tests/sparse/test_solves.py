"""Sparse models through the front door. None names an option."""

import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxminimax as jm
from benchmarks import sparse_models
from jaxminimax._backend.cpu import kernel_obstacle
from jaxminimax._kkt.form import DenseForm
from jaxminimax._kkt.sparse import SparseForm
from jaxminimax._measure.optimality import assess
from jaxminimax._model.statement import state
from jaxminimax._verdict.decrement import newton_decrement

exhaustive = pytest.mark.exhaustive


def move(distance, steps, **options):
    """The least peak force from rest to rest is 4 distance, and it reverses half way."""

    def dynamics(z, distance):
        position, speed, force = z
        return (
            jnp.diff(position) - (speed[1:] + speed[:-1]) / (2 * steps),
            jnp.diff(speed) - force / steps,
            jnp.array([position[0], speed[0], position[-1] - distance, speed[-1]]),
        )

    x0 = jnp.zeros(steps + 1), jnp.zeros(steps + 1), jnp.zeros(steps)
    return jm.solve(lambda z, _: z[2], x0, distance, eq=dynamics, absolute=True, **options)


def clarabel(peak, constraints=()):
    return cp.Problem(cp.Minimize(peak), list(constraints)).solve(solver=cp.CLARABEL)


def test_a_long_move_with_its_derivatives():
    solution, change = jax.jvp(lambda d: move(d, 5000), (1.5,), (1.0,))
    assert solution.success
    assert solution.value == pytest.approx(6, rel=1e-8)
    assert change.value == pytest.approx(4, rel=1e-7)
    np.testing.assert_allclose(change.x[2], np.repeat([4, -4], 2500), rtol=1e-6)


@exhaustive
def test_a_batch_of_moves_and_a_warm_start():
    distances = jnp.array([0.5, -2.0, 30.0])
    solutions = jax.jit(jax.vmap(lambda d: move(d, 200)))(distances)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.value, 4 * abs(distances), rtol=1e-8)
    again = jax.vmap(lambda d, old: move(d, 200, warm_start=old))(1.001 * distances, solutions)
    np.testing.assert_allclose(again.value, 4.004 * abs(distances), rtol=1e-8)
    assert (again.steps < solutions.steps).all()


@pytest.mark.exhaustive
@exhaustive
def test_float32(float32):
    solution = move(1.5, 200)
    assert solution.success and solution.value.dtype == np.float32
    assert solution.value == pytest.approx(6, rel=1e-4)


def test_a_chain_that_is_tied_by_a_mean_in_a_box():
    centres = np.random.default_rng(0).normal(size=300)

    def losses(x, centres):
        return (x - centres) ** 2 + (x - jnp.roll(x, 1)) ** 2 / 10 + jnp.mean(x**2)

    solver = jm.InteriorPoint(memory_limit=2e6)  # the dense matrices take 6e6
    box = jm.sets.Box(-2.0, 2.5)
    solution = jm.solve(losses, np.zeros(300), centres, domain=box, solver=solver)
    x = cp.Variable(300)
    own = (x - centres) ** 2 + (x - x[np.roll(np.arange(300), 1)]) ** 2 / 10
    assert solution.success
    expected = clarabel(cp.max(own) + cp.sum_squares(x) / 300, [x >= -2, x <= 2.5])
    assert solution.value == pytest.approx(expected, rel=1e-6)


@exhaustive
def test_second_derivatives_with_bounds_against_differences():
    centres = np.random.default_rng(1).normal(size=150)

    def summary(p):
        def losses(x):
            return (x - p[0] * centres) ** 2 + jnp.sum(jnp.diff(x) ** 2) / 20 + x @ x / 50

        x = jm.solve(losses, np.zeros(150), domain=jm.sets.Box(-p[1], p[1]), tol=1e-12).x
        return jnp.sum(jnp.sin(x))

    p, steps = jnp.array([1.0, 0.9]), 1e-5 * np.eye(2)
    both = jax.jit(jax.value_and_grad(summary))
    slopes = [jax.tree.map(lambda a, b: (a - b) / 2e-5, both(p + h), both(p - h)) for h in steps]
    np.testing.assert_allclose(both(p)[1], [value for value, _ in slopes], rtol=1e-5)
    np.testing.assert_allclose(jax.hessian(summary)(p), [row for _, row in slopes], rtol=1e-4)


def fit(matrix, target, **options):
    x0 = np.zeros(matrix.shape[1])
    return jm.solve(lambda x, y: matrix @ x - y, x0, target, absolute=True, **options)


def banded(seed, n=600):
    random = np.random.default_rng(seed)
    rows = np.repeat(np.arange(3 * n), 3)
    columns = (rows // 3 + random.integers(0, 6, rows.size)) % n
    return sparse.coo_array((random.normal(size=rows.size), (rows, columns))), random.normal(
        size=3 * n
    )


@pytest.mark.parametrize(
    "stored",
    [BCOO.from_scipy_sparse, pytest.param(lambda matrix: matrix.toarray(), marks=exhaustive)],
    ids=["BCOO", "dense"],
)
def test_a_constant_matrix_gives_its_pattern_anew_at_each_call(stored):
    for seed in range(2):
        matrix, target = banded(seed)
        solution = fit(stored(matrix), target, solver=jm.InteriorPoint(memory_limit=1e7))
        assert solution.success
        expected = clarabel(cp.norm_inf(matrix @ cp.Variable(600) - target))
        assert solution.value == pytest.approx(expected, rel=1e-7)


def test_the_zeros_of_an_argument_are_no_pattern():
    matrix, target = banded(0)
    with pytest.raises(ValueError, match="memory_limit"):
        jm.solve(
            lambda x, a: a @ x - target,
            np.zeros(600),
            matrix.toarray(),
            solver=jm.InteriorPoint(memory_limit=1e7),
        )


@exhaustive
def test_a_variable_with_small_coefficients_costs_few_steps():
    """The cooling has 1 in each row, and the temperatures have up to 3,600."""
    model = sparse_models.heat(30)
    solution = model.solve(model.data)
    assert solution.success and solution.steps <= 16
    assert solution.value == pytest.approx(model.peer()(model.data)[0], rel=1e-6)


@exhaustive
def test_heat_on_a_grid_with_a_budget():
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(20, 20))
    source = np.random.default_rng(0).random((20, 20)) / 10

    def balance(z):
        heat, around = z["heat"], jnp.pad(z["heat"], 1)
        sides = around[2:, 1:-1] + around[:-2, 1:-1] + around[1:-1, 2:] + around[1:-1, :-2]
        return 4 * heat - sides - source + z["cooling"]

    solution = jm.solve(
        lambda z: z["heat"],
        {"heat": np.zeros((20, 20)), "cooling": np.zeros((20, 20))},
        eq=balance,
        ineq=lambda z: z["cooling"].sum() - 8,
        domain=jm.sets.NonNegative(),
    )
    heat, cooling = cp.Variable(400, nonneg=True), cp.Variable(400, nonneg=True)
    limits = [sparse.kronsum(line, line) @ heat == source.ravel() - cooling, cp.sum(cooling) <= 8]
    assert solution.success
    assert solution.value == pytest.approx(clarabel(cp.max(heat), limits), rel=1e-6)


def test_a_factor_beyond_the_memory_limit_is_refused():
    with pytest.raises(ValueError, match="AugmentedLagrangian.*raise memory_limit"):
        move(1.0, 2000, solver=jm.InteriorPoint(memory_limit=1e5))


def test_a_chain_lowers_for_a_gpu_without_a_callback():
    traced = jax.jit(jax.vmap(lambda d: move(d, 200).value)).trace(jnp.ones(3))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "601x601" not in text


@exhaustive
def test_a_small_problem_looks_for_no_pattern():
    program = (
        "import sys, jaxminimax as jm; jm.solve(lambda x: x**2, 1.0);"
        "assert 'jaxminimax._sparsity.pattern' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("tied", [False, pytest.param(True, marks=exhaustive)])
def test_the_measure_finds_the_same_decrement_with_sparse_matrices(tied):
    random = np.random.default_rng(0)
    (centres, start), weights = random.normal(size=(2, 180)), random.dirichlet(np.ones(180))

    def losses(x):
        return (x - centres) ** 2 + (x - jnp.roll(x, 1)) ** 2 + (jnp.mean(x**2) if tied else 0)

    def found(kind, x):
        functions = losses, None, lambda x: x[::2] - x[1::2]
        problem = state(functions, x, (), jm.sets.Box(-9.0, 9.0)).problem()
        form, tol = kind(problem), jnp.array(1e-9)
        point = problem.point_at(x)._replace(weights=weights, eq_multipliers=x[:90])
        evidence = form.evidence(point, form.linearize(x), 0 * x)
        now = assess(problem, evidence, 0 * x, tol, False)
        return newton_decrement(problem, form, evidence, now, now.value, 0 * x, tol).value

    ours, expected = (
        jax.jit(found, static_argnums=0)(k, start) for k in (SparseForm.of, DenseForm)
    )
    assert ours == pytest.approx(float(expected), rel=1e-9) and expected > 1e-3


def test_a_short_swing_up_is_one_kernel():
    model = sparse_models.trajectory(sparse_models.SWING, 50)
    solve = jax.jit(model.solve).lower(model.data).compile()
    solution = solve(model.data)
    assert solution.success
    assert solution.value == pytest.approx(1.074253, rel=1e-6)  # IPOPT's
    assert "xla_cpu_small_call" in solve.as_text() and "lapack" not in solve.as_text()
    assert kernel_obstacle(jax.make_jaxpr(model.solve)(model.data)) is None  # not just its loops


@exhaustive
def test_a_spline_whose_weights_decay_along_it():
    model = sparse_models.spline_fit(20_000)
    solution = model.solve(model.data)
    assert solution.success
    assert solution.value == pytest.approx(model.peer()(model.data)[0], rel=1e-7)


@exhaustive
def test_a_batch_of_plates_through_the_host_with_derivatives():
    model, scales = sparse_models.heat(40), np.array([1.0, 2.0])

    def cooling(scale):
        return model.solve(scale * model.data).x[1].max()

    solve = jax.jit(jax.vmap(jax.value_and_grad(cooling))).lower(scales)
    values, slopes = solve.compile()(scales)
    peer = model.peer()
    below, at, above = ([peer((s + h) * model.data)[0] for s in scales] for h in (-1e-3, 0, 1e-3))
    assert "callback" in solve.as_text()
    np.testing.assert_allclose(values, at, rtol=1e-7)
    np.testing.assert_allclose(slopes, np.subtract(above, below) / 2e-3, rtol=1e-3)
