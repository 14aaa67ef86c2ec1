"""64-bit floats, strict rank promotion, two CPU devices, quick compilation, and the fits that several files share."""

import gc
import importlib.util
import os
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from experiments.machine import compile_quickly

gc.set_threshold(100_000, 20, 100)  # tracing makes so many objects that the collector's default takes much of its time
os.environ.update(JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2", MPLBACKEND="agg", CPHAZARD_CACHE="off")
compile_quickly()

import jax  # noqa: E402

import cphazard as cph  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_configure():
    """ArviZ writes a file on its first import of the day, and workers that do so at once can trip each other."""
    if "PYTEST_XDIST_WORKER" not in os.environ and importlib.util.find_spec("arviz"):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of exhaustive.txt get that mark. A name without a case stands for all its cases."""
    lines = (Path(__file__).parent / "exhaustive.txt").read_text("utf-8").splitlines()
    for item in items:
        name = item.nodeid.removeprefix("tests/")
        if name in lines or name.partition("[")[0] in lines:
            item.add_marker(pytest.mark.exhaustive)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations():
    """Workers share what they compile, and so do successive runs. A fresh clone, as in CI, starts with nothing."""
    folder = os.environ.get("CPHAZARD_TEST_CACHE") or Path(__file__).parents[1] / ".test-cache"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True)
def optimise_only_where_it_pays(request):
    """Most tests spend far longer compiling than running."""
    jax.config.update("jax_disable_most_optimizations", request.node.get_closest_marker("optimised") is None)


@pytest.fixture(scope="module", autouse=True)
def release_programs():
    """Thousands of live programs exhaust the memory maps of a process."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def leukemia():
    return cph.datasets.leukemia()


@pytest.fixture(scope="session")
def step_fit(leukemia):
    return cph.fit(cph.StepHazard(), leukemia)


@pytest.fixture
def command(capsys):
    """Run the command in this process: its exit status, standard output and standard error."""
    from cphazard.cli import main

    def run(*arguments, name="fit"):
        return main([name, *map(str, arguments)]), *capsys.readouterr()

    return run
