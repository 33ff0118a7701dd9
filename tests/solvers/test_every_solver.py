"""What the shared core promises, whichever solver runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxminimax as jm
from tests.reference import SETS, clarabel, pair, quadratics, random_quadratics, random_set

CONVERGENT = {
    "SQP": jm.SQP(),
    "MaxCSS": jm.MaxCSS(),
    "CSS": jm.CSS(),
    "GradientMethod": jm.GradientMethod(),
    "QuasiNewton": jm.QuasiNewton(),
    "CMS": jm.CMS(mu=0.4),
    "TranslationalCuts": jm.TranslationalCuts(),
    "AugmentedLagrangian": jm.AugmentedLagrangian(),
}
GRID = [
    (name, shape)
    for name in CONVERGENT
    for shape in (["none"] if name == "QuasiNewton" else SETS)  # it takes no set
]


@pytest.mark.quick("MaxCSS-simplex")
@pytest.mark.parametrize(("name", "shape"), GRID)
def test_finite_differences_and_bounds(name, shape):
    solver = CONVERGENT[name]
    (A, b, c), (domain, constraints) = random_quadratics(1), random_set(shape, 1)
    rng = np.random.default_rng(0)
    along, mix = 0.3 * rng.normal(size=b.shape), rng.normal(size=10)

    def f(t, max_steps):
        data = (A, b + t * along, c)
        sol = jm.solve(
            quadratics, np.zeros(5), data, domain=domain, solver=solver, max_steps=max_steps
        )
        return jnp.concatenate([sol.x, sol.weights, sol.value[None]]) @ mix, sol

    @jax.jit
    def orders(t, max_steps=10_000):
        value, slope, sol = jax.jvp(lambda t: f(t, max_steps), (t,), (1.0,), has_aux=True)
        return jnp.stack([value, slope]), sol

    h = 3e-3
    below, at, above = (orders(t, 10_000)[0] for t in (-h, 0.0, h))
    assert_allclose(at[1], (above - below)[0] / (2 * h), rtol=1e-4, atol=1e-5)

    optimum, _ = clarabel((A, b, c), constraints)
    for max_steps in (0, 1, 2, 5, 10_000):
        sol = orders(0.0, max_steps)[1]
        assert sol.lower_bound <= optimum + 1e-8
    assert sol.success
    assert_allclose(sol.value, optimum, atol=1e-6)
    if shape not in ("none", "nonnegative", "halfspace", "affine"):
        assert_allclose(sol.lower_bound, optimum, atol=1e-6)


@pytest.mark.quick("TranslationalCuts", "CMS")
@pytest.mark.parametrize("name", CONVERGENT)
def test_scale_failure_and_derivatives_of_a_closure_in_one_batch(name):
    def orders(factor, offset, b):
        solver = jm.CMS(mu=factor) if name == "CMS" else CONVERGENT[name]

        def solve(b):
            sol = jm.solve(lambda x: factor * pair(x, 0.0, b) + offset, 5.0, solver=solver)
            return sol.value / factor, sol

        return jax.jvp(jax.grad(solve, has_aux=True), (b,), (1.0,))

    cases = np.array([[1, 0, 2], [1e-16, 0, 2], [1e12, 0, 2], [1, 1e6, 2], [1, 0, np.nan]])
    (dvalue, sol), (d2value, change) = jax.jit(jax.vmap(orders))(*cases.T)
    assert sol.status.tolist() == [jm.Status.SOLVED] * 4 + [jm.Status.NON_FINITE]
    assert_allclose(sol.x[:4], 1, atol=1e-6)
    expected = np.outer([0.5, 1, 0.5], [1, 1, 1, 1, 0])
    assert_allclose([change.x, dvalue, d2value], expected, rtol=1e-6)


def test_smoothing_the_maximum_alone():
    # For x and -x + 2 b the barrier's minimiser is b, and each slack is twice the smoothing.
    def solve(b):
        sol = jm.solve(lambda x: jnp.stack([x, 2 * b - x]), 5.0, solver=jm.MaxCSS(), smoothing=0.1)
        return sol.x, sol

    slope, sol = jax.jit(jax.grad(solve, has_aux=True))(1.0)
    assert sol.success
    assert_allclose([sol.x, slope, *sol.weights], [1, 1, 0.5, 0.5], rtol=1e-6)
