import collections
import gc

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Tracing makes millions of objects that JAX keeps, and each collection walks through them.
gc.set_threshold(50_000)

# The files whose time is mostly compilation. CI deals their tests between its two environments.
DEALT = """arguments command_line convergence derivatives devices diagnostics docs endings exact
examples failures files_runs fit_fields fit_numbers forcing high_order newton notebooks probes
process properties saving schemes space sweep"""


def pytest_addoption(parser):
    parser.addoption("--hand", type=int, choices=[0, 1], help="run this half of the costly tests")


def pytest_collection_modifyitems(config, items):
    hand = config.getoption("hand")
    if hand is None:
        return
    dealt, others = collections.Counter(), set()
    for item in items:
        if item.path.stem.removeprefix("test_") in DEALT.split():
            pile = item.function if item.get_closest_marker("parametrize") else item.path
            # Unlike taking turns, this gives each hand both values of a two-valued parameter.
            if dealt[pile].bit_count() % 2 != hand:
                others.add(item)
            dealt[pile] += 1
    config.hook.pytest_deselected(items=list(others))
    items[:] = [item for item in items if item not in others]
