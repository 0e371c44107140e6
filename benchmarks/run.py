"""Run the benchmarks, all or some, on JAX's default device. Keep the machine otherwise idle.

python benchmarks/run.py [forward] [gradient] [sweeps]
"""

import importlib
import os
import sys

import jax

jax.config.update("jax_enable_x64", True)

print(f"JAX {jax.__version__} on {jax.devices()}, {os.cpu_count()} cores")
for name in sys.argv[1:] or ["forward", "gradient", "sweeps"]:
    print(f"\n== {name}")
    importlib.import_module(name).main()
