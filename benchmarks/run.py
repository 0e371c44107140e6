"""Run the benchmarks, all or some, on JAX's default device. Keep the machine otherwise idle.

python benchmarks/run.py [CASE ...], where each case is a file in this folder.
"""

import importlib
import os
import sys

import jax

CASES = ["beside_c", "beside_devito", "beside_diffrax", "gradient", "growth", "kernels", "sweeps"]

jax.config.update("jax_enable_x64", True)

print(f"JAX {jax.__version__} on {jax.devices()}, {os.cpu_count()} cores, all open to XLA")
for name in sys.argv[1:] or CASES:
    print(f"\n== {name}")
    importlib.import_module(name).main()
