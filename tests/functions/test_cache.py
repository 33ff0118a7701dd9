"""A solve computes what the function computes now, and equal functions are compiled once."""

import dataclasses
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import special
from numpy.testing import assert_allclose

import jaxminimax as jm
from jaxminimax._base import compiling
from jaxminimax._base.layout import Layout
from jaxminimax._functions.tracing import trace
from tests.reference import check

X = np.array([0.3, -0.7, 1.1])


def apart(x, a):
    """Solved by x = a + 1."""
    return jnp.stack([(x - a) ** 2, (x - (a + 2)) ** 2])


def traced(function):
    return trace(function, Layout.of(X, X.dtype), (), "fun")


def run(function):
    """The value and the Jacobian of the program that a solve would get."""
    found = traced(function)

    def values(x):
        return found.program(x, *found.data)[0]

    return found.program, jax.jit(lambda x: (values(x), jax.jacrev(values)(x)))(X)


@dataclasses.dataclass(slots=True)
class Slots:
    a: float = 0.0


@pytest.mark.parametrize("in_args", [False, True])
@pytest.mark.parametrize(
    "make", [lambda: types.ModuleType("settings"), lambda: type("Settings", (), {}), Slots]
)
def test_a_changed_attribute_is_seen(make, in_args):
    settings = make()
    fun = (lambda x, s: apart(x, s.a)) if in_args else (lambda x: apart(x, settings.a))
    for settings.a in (0.0, 10.0):  # noqa: B020
        check(jm.solve(fun, 5.0, (settings,) * in_args), x=settings.a + 1)


def test_a_flax_layer_updated_in_place_is_seen():
    # flax.nnx uses private JAX, and may not import with the newest version.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0), param_dtype=jnp.float64)

    def fun(x):
        return apart(x, layer(jnp.zeros(1))[0])

    check(jm.solve(fun, 5.0), x=1)
    layer.bias[...] += 10
    check(jm.solve(fun, 5.0), x=11)


def test_fminimax_tells_jitted_functions_apart():
    for a in (0.0, 10.0):
        assert_allclose(jm.fminimax(jax.jit(lambda x, a=a: apart(x, a)), 5.0).x, a + 1, rtol=1e-8)


def test_functions_in_args_are_told_apart():
    def fun(x, link):
        return (link(x) + np.array([1, -1])) ** 2

    check(jm.solve(fun, 0.5, jnp.sinh), x=0)
    check(jm.solve(fun, 0.5, jnp.log), x=1)


def test_a_fresh_lambda_compiles_once_and_keeps_no_data(caplog):
    def enclose(points):
        return jm.solve(lambda x: jnp.sum((x - points) ** 2, axis=1), jnp.zeros(2))

    corners, watched = np.array([[1.0, 1], [-1, 1], [1, -1], [-1, -1]]), []
    enclose(jnp.asarray(corners))
    with jax.log_compiles():
        for shift in range(100):
            points = jax.device_put(corners + shift)
            watched.append(weakref.ref(points))
            assert_allclose(enclose(points).x, [shift, shift], atol=1e-6)
    assert "ompiling" not in caplog.text
    del points
    gc.collect()
    assert not any(reference() is not None for reference in watched)


def read_from_ref(a):
    ref = jax.new_ref(a * X)
    return lambda x: x * ref[...]


ruled_exp = jax.custom_jvp(lambda x: jnp.exp(x))
jitted_exp = jax.jit(ruled_exp)
ruled_exp.defjvp(lambda p, t: (jitted_exp(*p), jitted_exp(*p) * t[0]))

SAME_CODE = {
    "number": lambda a: lambda x: a * (x - a) ** 2,
    "exponent": lambda a: lambda x: (x + 2) ** a,
    "array": lambda a: lambda x: x * (a * X),
    "jit": lambda a: jax.jit(lambda x: a + jax.jit(lambda y: y * (a * X))(x)),
    "scan": lambda a: lambda x: lax.scan(lambda c, r: (a * c + r, c * r), a, x, reverse=True)[1],
    "cond": lambda a: lambda x: lax.cond(x[0] > 0, lambda: x * (a * X) + a, lambda: x),
    "fori_loop": lambda a: lambda x: lax.fori_loop(0, 3, lambda _, y: jnp.sin(a * y), x),
    "relu": lambda a: lambda x: jax.nn.relu(a * x) ** 2,
    "softplus": lambda a: lambda x: jax.nn.softplus(a * x) + jnp.logaddexp(x, a),
    "solve": lambda a: lambda x: jnp.linalg.solve(np.eye(3) + a, x),
    "random": lambda a: lambda x: x * jax.random.normal(jax.random.fold_in(KEY, 1), (3,)) + a,
    "special": lambda a: lambda x: special.xlogy(a, x * x) + special.log_ndtr(x) + jitted_exp(x),
    "ref": read_from_ref,
}
KEY = jax.random.key(0)


@pytest.mark.parametrize("name", SAME_CODE)
def test_new_numbers_and_arrays_are_data(name):
    first = traced(SAME_CODE[name](1.25)).program
    function = SAME_CODE[name](1.75)
    program, (values, jacobian) = run(function)
    assert program is first
    assert_allclose(values, function(jnp.asarray(X)))
    assert_allclose(jacobian, jax.jit(jax.jacrev(function))(X))


def test_an_array_changed_in_place_is_seen(float32):
    data = np.ones(3)
    layout = Layout.of(X, np.float32)

    def fun(x):
        return x * data

    for data[0] in (1, 2):  # noqa: B020
        assert trace(fun, layout, (), "fun").data[0][0] == data[0]


def with_slope(settings, kind):
    """The identity, with a rule that gives it the slope `settings.a`."""
    if kind == "jvp":
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda p, t: (identity(*p), settings.a * t[0]))
    else:
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (identity(x), None), lambda _, g: (settings.a * g,))
    return identity


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_rule_is_compared_by_what_it_computes(kind):
    settings = Slots(2.0)
    function = with_slope(settings, kind)
    first = traced(function).program
    assert traced(with_slope(Slots(2.0), kind)).program is first
    settings.a = 3.0
    assert_allclose(run(function)[1][1], 3 * np.eye(3))
    # The kept program's own rule now reads 3.
    assert_allclose(run(with_slope(Slots(2.0), kind))[1][1], 2 * np.eye(3))


def test_a_rule_inside_a_rule_is_compared():
    def curvature(a):
        inner, outer = with_slope(Slots(a), "jvp"), jax.custom_jvp(lambda x: x * x / 2)
        outer.defjvp(lambda p, t: (outer(*p), inner(*p) * t[0]))
        found = traced(outer)
        return jax.hessian(lambda x: found.program(x, *found.data)[0][0])(X)[0, 0]

    assert [curvature(2.0), curvature(3.0)] == [2, 3]


def test_callbacks_read_the_present_state():
    def shifted(settings):
        return lambda x: x + jax.pure_callback(lambda: settings.a + X, X)

    settings = Slots(1.0)
    function = shifted(settings)
    first = traced(function).program
    settings.a = 2.0
    program, (values, _) = run(function)
    assert program is first
    assert_allclose(values, 2 * X + 2)
    assert_allclose(run(shifted(Slots(5.0)))[1][0], 2 * X + 5)


@pytest.mark.exhaustive
def test_an_ode_solve_with_a_fresh_vector_field_is_recognised():
    def final(x):
        return odeint(lambda y, t, rate: rate * y, jnp.ones(3), jnp.array([0.0, 1]), x)[-1]

    assert traced(final).program is traced(final).program


def test_a_schedule_is_traced_at_every_call(caplog):
    settings = Slots(0.5)

    def last(solver):
        return jm.solve(jnp.abs, 5.0, solver=solver, max_steps=2).x

    solver = jm.Subgradient(steps=lambda k: settings.a / (k + 1))
    assert_allclose(last(solver), 5 - 0.75)
    settings.a = 1.5
    with jax.log_compiles():
        assert_allclose(last(solver), 5 - 2.25)
        assert_allclose(last(jm.Subgradient(steps=lambda k: 3.0 / (k + 1))), 5 - 4.5)
    assert "ompiling" not in caplog.text


def test_the_other_entries_see_a_changed_attribute():
    settings = Slots()

    def fun(x):
        return apart(x, settings.a)

    above = jm.sets.Projection(lambda x: jnp.maximum(x, settings.a + 3))
    instance = jm.problems.Instance(fun, 5.0)
    for settings.a in (0.0, 10.0):  # noqa: B020
        assert_allclose(instance.solve().x, settings.a + 1)
        assert_allclose(above.project(0.0), settings.a + 3)
        assert_allclose(jm.gradient_mapping(fun, 5.0, 2.0, domain=above).x, settings.a + 3)
        assert_allclose(jm.analytic_center(fun, 5.0, 9.0).x, settings.a + 1)


def test_old_compilations_are_released(monkeypatch):
    monkeypatch.setattr(compiling, "KEPT_COMPILATIONS", 2)
    double = compiling.compiled(lambda tree: 2 * jax.tree.leaves(tree)[0])
    client = jax.devices()[0].client
    gc.collect()
    before = len(client.live_executables())
    assert [double({k: 1.0}) for k in range(6)] == [2] * 6
    gc.collect()
    assert len(client.live_executables()) <= before + 3  # one more for the comparison
