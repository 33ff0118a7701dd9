"""Real parts and moduli of the eigenvalues of any square matrix, against formulas and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import eigvals
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize

import jaxminimax as jm
from jaxminimax._functions.eigenvalues import with_derivatives


def family(x, a):
    return a[0] + (x[:, None, None] * a[1:]).sum(0)


def guarded(matrix):
    return with_derivatives(eigvals(jax.lax.stop_gradient(matrix)), matrix)


JORDAN = np.eye(3, k=1) - 5 * np.eye(3)


@pytest.mark.parametrize("name", ["real", "complex", "beside a Jordan block"])
@pytest.mark.quick("beside a Jordan block")
def test_second_derivatives_agree_with_differences(name):
    a, b = np.random.default_rng(0).normal(size=(2, 3, 5, 5))
    a = a + 1j * b if name == "complex" else a
    if name == "beside a Jordan block":
        a[0] = linalg.block_diag([[1, 2], [-1, 0.5]], JORDAN)

    def abscissa(x, values=linalg.eigvals):
        return values(family(x, a)).real.max()

    steps = 1e-4 * np.eye(2)
    expected = [
        [abscissa(u + v) - abscissa(u - v) - abscissa(v - u) + abscissa(-u - v) for u in steps]
        for v in steps
    ]
    found = jax.jit(jax.hessian(lambda x: abscissa(x, guarded)))(np.zeros(2))
    assert_allclose(found, np.array(expected) / 4e-8, rtol=1e-4, atol=1e-6)


def test_equal_eigenvalues_move_as_their_mean():
    matrix = linalg.block_diag(JORDAN, np.eye(2), 7.0)
    change = np.random.default_rng(0).normal(size=(6, 6))
    values, slopes = jax.jit(lambda: jax.jvp(guarded, [matrix], [change]))()
    assert_array_equal(values, eigvals(matrix))
    means = [np.diag(change)[np.diag(matrix) == value].mean() for value in np.asarray(values)]
    assert_allclose(slopes, means, atol=1e-5)


MODELS = {  # of x and the eigenvalues: the components, `ineq`, and seeds where simple ones bind
    "real parts": (lambda x, w: w.real + x @ x, lambda x, w: x[:0], [3, 14, 19, 20]),
    "radius": (lambda x, w: abs(w).max() + x @ x, lambda x, w: x[:0], [0, 6, 8, 10]),
    "margin": (lambda x, w: x @ x, lambda x, w: w.real - 0.5, [1, 3, 8, 15]),
    "disc": (lambda x, w: x @ x, lambda x, w: abs(w + 0.1) - 1, [3, 4, 19, 23]),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.quick("radius")
def test_simple_eigenvalues_bind(name):
    fun, ineq, seeds = MODELS[name]
    reference = (lambda x, w: abs(w) + x @ x) if name == "radius" else fun

    @jax.jit
    def solve(a):
        def at(function):
            return lambda x: function(x, eigvals(family(x, a)))

        return jm.solve(at(fun), np.zeros(4), ineq=at(ineq))

    def rows(z, a, near):
        """Each row follows one eigenvalue, since sorting would put a kink where they tie."""
        x, w = z[1:], linalg.eigvals(family(z[1:], a))
        w = w[abs(w - near[near.imag >= 0, None]).argmin(axis=1)]  # one of each pair
        return np.r_[z[0] - reference(x, w), -ineq(x, w)]

    for seed in seeds:
        sol = solve(a := np.random.default_rng(seed).normal(size=(5, 6, 6)) / 6**0.5)
        assert sol.success
        assert_allclose(sol.components, fun(sol.x, eigvals(family(sol.x, a))), atol=1e-12)
        near = linalg.eigvals(family(sol.x, a))
        found = optimize.minimize(
            lambda z: z[0],
            np.r_[sol.value + 0.01, sol.x + 0.003],
            method="SLSQP",
            bounds=[(None, None), *zip(sol.x - 0.01, sol.x + 0.01, strict=True)],
            constraints={"type": "ineq", "fun": rows, "args": [a, near]},
            tol=1e-10,
        )
        assert rows(found.x, a, near).min() > -1e-7
        assert sol.value == pytest.approx(found.fun, abs=1e-7)


@pytest.mark.exhaustive
def test_a_margin_has_second_derivatives_from_a_defective_start():
    """The poles of s^2 + k1 s + k0 have the real part -k1 / 2 while they are complex."""

    def solve(margin):
        def slow(k):
            return eigvals(jnp.array([[0, 1], [-k[0], -k[1]]])).real + margin

        sol = jm.solve(lambda k: (k[0] - 4) ** 2 + k[1] ** 4, np.zeros(2), ineq=slow)
        return sol.value, sol

    curvature, sol = jax.jit(jax.hessian(solve, has_aux=True))(0.5)
    assert sol.success and curvature == pytest.approx(16 * 12 * 0.5**2, rel=1e-6)
    assert_allclose(sol.x, [4, 1], rtol=1e-7)


def test_coalescing_eigenvalues_are_named():
    """Critical damping, x = 2, gives the fastest decay."""
    sol = jm.solve(lambda x: eigvals(jnp.array([[0, 1], [-1, -x]])).real, 0.3)
    assert sol.status == jm.Status.STALLED and "coalesce" in sol.message
    assert sol.value == pytest.approx(-1, abs=1e-4)


@pytest.mark.exhaustive
def test_equal_eigenvalues_with_opposite_slopes_are_no_minimum():
    """At zero the diagonal moves both ways, yet a large x[1] gives the real part -x[0] / 2."""

    def real_parts(x):
        return eigvals(jnp.array([[x[0], x[1]], [-x[1], -2 * x[0]]])).real

    sol = jm.solve(real_parts, np.zeros(2), domain=jm.sets.Box(-1, 1))
    assert not sol.success or sol.value == pytest.approx(-1 / 3)
