import gc
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Tracing makes millions of objects that JAX keeps, and each collection walks through them.
gc.set_threshold(50_000)


@pytest.fixture(scope="module", autouse=True)
def _room_to_compile():
    """Compiled programs hold memory maps, and XLA crashes at Linux's usual limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
