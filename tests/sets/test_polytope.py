import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, nnls

import jaxminimax as jm
from jaxminimax._base.status import Cause
from jaxminimax._sets.polytope import Polyhedron

N, ROWS = 4, 12
KINDS = ["generic", "duplicates", "apex", "equalities", "far", "thin"]


@jax.jit
def examine(A, b, z):
    region = Polyhedron(A, b)
    return *region.enter(z), region.support(z, jnp.zeros_like(z))


def polytope(kind, seed):
    rng = np.random.default_rng(seed)
    A, slack, z = rng.normal(size=(ROWS, N)), rng.uniform(size=ROWS), 5 * rng.normal(size=N)
    if kind == "duplicates":
        A[6:], slack[6:] = A[:6], slack[:6]
    if kind in ("apex", "thin"):
        A[:, 0], slack = np.abs(A[:, 0]) * (1e-5 if kind == "thin" else 1), 0 * slack
    if kind == "equalities":
        A[2:4], slack[:4] = -3 * A[:2], 0
    return A, A @ rng.normal(size=N) + slack, z * (1e8 if kind == "far" else 1)


def assert_is_projection(A, b, z, x, tol):
    """x is feasible, and z - x is a non-negative combination of the rows that are tight."""
    excess = (A @ x - b) / (np.abs(b) + np.linalg.norm(A, axis=1) * np.linalg.norm(x))
    assert excess.max() <= tol
    tight = np.vstack([A[excess >= -100 * tol], np.zeros(N)])
    assert nnls(tight.T, z - x, maxiter=1000)[1] <= 1e3 * tol * np.linalg.norm(z)


@pytest.mark.parametrize("kind", KINDS)
def test_projection_is_exact_in_any_units(kind):
    # Rounding leads to a dependent row at one thin apex in hundreds, and which depends on the CPU.
    for seed in range(2000 if kind == "thin" else 20):
        A, b, z = polytope(kind, seed)
        units = 10 ** np.random.default_rng(seed).uniform(-8, 8, size=ROWS)
        x, cause, _ = examine(A * units[:, None], b * units, z)
        assert cause == Cause.RUNNING
        assert_is_projection(A, b, z, np.asarray(x), 1e-13)


@pytest.mark.parametrize("kind", ["generic", "duplicates", "apex"])
def test_projection_in_float32(kind, float32):
    for seed in range(20):
        A, b, z = polytope(kind, seed)
        x, cause, _ = examine(A, b, z)
        assert x.dtype == np.float32 and cause == Cause.RUNNING
        assert_is_projection(A, b, z, np.float64(x), 1e-6)


@pytest.mark.parametrize("kind", ["generic", "duplicates", "apex"])
def test_support_is_the_linear_programs_value(kind):
    for seed in range(20):
        A, b, z = polytope(kind, seed)
        program = linprog(-z, A, b, bounds=(None, None), options={"presolve": False})
        bound = examine(A, b, z)[2]
        if program.status == 3:
            assert bound == np.inf
        else:
            assert -1e-12 <= bound + program.fun <= 1e-8


def test_an_empty_polytope_is_found():
    for seed in range(20):
        A, b, z = polytope("generic", seed)
        mix = np.random.default_rng(seed).uniform(size=3)
        A[-1], b[-1] = -mix @ A[:3], -mix @ b[:3] - 10.0 ** -(seed % 7)
        assert examine(A, b, z)[1] == Cause.EMPTY_DOMAIN


def test_derivatives_survive_duplicate_and_infinite_rows():
    def through_polytope(p):
        a, limit, z = p[:2], p[2], p[3:]
        A = jnp.stack([a, 2 * a, jnp.ones(2), -a])
        return jm.sets.Polytope(A, jnp.stack([limit, 2 * limit, jnp.inf, 9.0])).project(z)

    def closed_form(p):
        a, limit, z = p[:2], p[2], p[3:]
        return z - a * (a @ z - limit) / (a @ a)

    p = jnp.array([1.0, 2.0, 0.5, 3.0, 1.0])
    for derivative in (jax.jacfwd, lambda f: jax.jacrev(jax.jacrev(f))):
        found, expected = (jax.jit(derivative(f))(p) for f in (through_polytope, closed_form))
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_batch_of_derivatives_takes_no_qr_from_lapack():
    """Its batched calls for the face can deadlock on two cores."""

    def slope(A, b, y):
        def nearest(A, b):
            return jm.solve(lambda x: jnp.sum((x - y) ** 2), y, domain=jm.sets.Polytope(A, b)).x

        return jax.jvp(nearest, (A, b), (A, b))[1]

    lowered = jax.jit(jax.vmap(slope)).lower(
        np.ones((64, 5, 3)), np.ones((64, 5)), np.ones((64, 3))
    )
    assert "geqrf" not in lowered.as_text()
