"""Settings shared by the tests and by the examples in docstrings."""

import gc
import importlib.metadata
import os

import hypothesis
import pytest

# Nearly all of the suite's time is compilation, which these flags cut to a third.
_FLAGS = ["--xla_backend_optimization_level=0"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of short-lived objects, and records where each came from.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests too")


def pytest_configure(config):
    examples = 150 if config.getoption("--slow") else 25
    hypothesis.settings.register_profile(
        "seeded", derandomize=True, database=None, deadline=None, max_examples=examples
    )
    hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """`slow` marks a whole test, and `slow("solver")` only those of its cases whose name has that word."""
    if not config.getoption("--slow"):
        for item in items:
            if any(all(word in item.name for word in mark.args) for mark in item.iter_markers("slow")):
                item.add_marker(pytest.mark.skip(reason="slow: run make test-all"))


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    import omega_jax

    doctest_namespace.update(jax=jax, jnp=jax.numpy, oj=omega_jax)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()
    gc.collect()
