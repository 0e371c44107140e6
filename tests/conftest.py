import gc
from pathlib import Path

import jax
import pytest

import logkg_jax as lk

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Tracing makes millions of objects that JAX keeps, and each collection walks through them.
gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("JAX has no GPU")


@pytest.fixture(scope="module", autouse=True)
def _room_to_compile():
    """Compiled programs hold memory maps, and XLA crashes at Linux's usual limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


@pytest.fixture
def no_trial(monkeypatch):
    """The trial opening starts a process, which sound files can do without."""
    monkeypatch.setattr("logkg_jax.files.reading._try_out", lambda *_: None)


@pytest.fixture
def short_chunks(monkeypatch):
    """Every chunk is one step."""
    monkeypatch.setattr("logkg_jax.stepping.chunks._FIRST_WORK", 0)
    monkeypatch.setattr("logkg_jax.stepping.chunks._CHUNK_SECONDS", 0)


@pytest.fixture
def default_threads():
    """The test may set the fused engine's threads."""
    yield
    lk.set_num_threads(None)
