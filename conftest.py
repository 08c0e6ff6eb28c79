"""Settings shared by the tests and by the examples in docstrings."""

import gc
import importlib.metadata
import os
import time
from pathlib import Path

import hypothesis
import pytest

# Most of the suite's time is compilation, which these settings cut to a third. The level is for `optimised` tests.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
_FLAGS = ["--xla_backend_optimization_level=2"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))

# A worker with a core to itself starts no pools of threads, which would spin while they wait for the other's core.
if (_worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    _cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {_cores[int(_worker.removeprefix("gw")) % len(_cores)]})

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of short-lived objects, and records where each came from.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--whole-grid", action="store_true", help="test every cell of the grid, and not a sample"
    )


def _call(function):
    return function()


# CPython maps and unmaps a block of its stack whenever a call crosses the end of one, and deep tracing does that all
# the time. One large frame leaves a block with room for the rest, which saves a twentieth of the time.
_call.__code__ = _call.__code__.replace(co_stacksize=300_000)


def pytest_runtest_setup(item):
    run = item.runtest
    item.runtest = lambda: _call(run)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    import omega_jax

    doctest_namespace.update(jax=jax, jnp=jax.numpy, oj=omega_jax)


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Tests share their kernels, until these near the 65,000 regions of memory that a process may have mapped."""
    began = time.perf_counter()
    yield
    regions = Path("/proc/self/maps")
    if time.perf_counter() - began > 2 and regions.exists() and regions.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimised():
    """For a test whose kernels run for much longer than they take to compile."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
