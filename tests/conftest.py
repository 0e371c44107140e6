import gc

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)

# Tracing makes millions of objects that JAX keeps, and each collection walks through them.
gc.set_threshold(50_000)
