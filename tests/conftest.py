import gc
import math
import os

import jax
import jaxlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# The suite's time is nearly all tracing and compilation. backend/test_optimised.py, and the README
# in test_docs.py, run without these settings.
gc.set_threshold(200_000)
jax.config.update("jax_disable_most_optimizations", True)
if jaxlib.__version__ == "0.10.2":  # XLA aborts on a flag that it does not know
    # Every core has a worker already, so splitting a program to compile it in parallel only costs.
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    passes = [
        "while-loop-invariant-code-motion",
        "while-loop-constant-sinking",
        "while-loop-trip-count-annotator",
        "simplify-while-loops",
        "simplify-conditional",
    ]
    os.environ.setdefault("XLA_FLAGS", f"{flags} --xla_disable_hlo_passes={','.join(passes)}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("quick")
        if quick and item.callspec.id not in quick.args:
            item.add_marker(pytest.mark.exhaustive)


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def route(request, monkeypatch):
    """How a derivative is solved for. The sizes choose between dense and sparse matrices."""
    if request.param == "matrix-free":
        monkeypatch.setattr("jaxminimax._derivatives.system._form", lambda problem: None)
        jax.clear_caches()
    yield
    if request.param == "matrix-free":
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _one_device(request, monkeypatch):
    """Take the route that users with one CPU device get, except where devices are the subject."""
    if not any(word in request.node.nodeid for word in ("devices", "experiments", "batching")):
        monkeypatch.setattr("jaxminimax._backend.cpu.dispatch._on_one_device", lambda: True)


@pytest.fixture(autouse=True)
def _one_compilation(monkeypatch):
    """An eager call keeps its first program. Otherwise the clock would decide what a test runs."""
    monkeypatch.setattr("jaxminimax._base.compiling.PROPER_COST", math.inf)


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
