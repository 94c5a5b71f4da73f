import gc
import os
import pathlib

import jax
import pytest

from sdgrad._drivers import solve

# Most of the suite's time is compilation. XLA's older emitters take a third less, and compiling in
# parallel only adds work when every core has a worker. An unknown flag is fatal, so those two are
# given only to the versions that are known to have them.
FLAGS = ["--xla_backend_optimization_level=1"]
if jax.__version_info__ < (0, 11):
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.getenv("XLA_FLAGS", "")])
# For pytest's workers and their children, whose idle BLAS threads would spin on each other's cores.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_traceback_in_locations_limit", 0)  # Only profilers read them.
gc.set_threshold(100_000)  # Tracing makes millions of small objects, and few of them are garbage.


@pytest.fixture
def x64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def quick_compile(monkeypatch):
    """For tests whose time goes to compiling small programs, not to running them."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # For child processes.
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def quick_doctests(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("quick_compile")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled kernel holds memory maps, of which Linux allows a process 65,530."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
    solve._programs.clear()  # So that no test that counts compilations meets the library's limit.
