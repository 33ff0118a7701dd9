import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# The suite's time is nearly all compilation.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True)
def _one_device(request, monkeypatch):
    """Take the route that users with one CPU device get, except where devices are the subject."""
    if request.module.__name__ not in ("tests.test_devices", "tests.test_experiments"):
        monkeypatch.setattr("jaxminimax._cpu.dispatch._on_one_device", lambda: True)


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
