import collections
import gc

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Tracing makes millions of objects that JAX keeps, and each collection walks through them.
gc.set_threshold(50_000)


def pytest_addoption(parser):
    parser.addoption("--hand", type=int, choices=[0, 1], help="run half of the `dealt` cases")


def pytest_collection_modifyitems(config, items):
    hand = config.getoption("hand")
    if hand is None:
        return
    dealt, others = collections.Counter(), set()
    for item in items:
        if item.get_closest_marker("dealt"):
            # Unlike taking turns, this gives each hand both values of a two-valued parameter.
            if dealt[item.function].bit_count() % 2 != hand:
                others.add(item)
            dealt[item.function] += 1
    config.hook.pytest_deselected(items=list(others))
    items[:] = [item for item in items if item not in others]
