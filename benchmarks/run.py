"""Run the benchmarks, all or some, on JAX's default device. Keep the machine otherwise idle.

python benchmarks/run.py [FILE[:PART[:SCHEME ...]] ...]

A file's parts are the keys of its PARTS. A part that goes through the schemes takes their names,
as in beside_devito:3d:SIEFD:CNFD.
"""

import importlib
import sys

import jax

from measure import CORES

FILES = [
    "beside_c",
    "beside_devito",
    "beside_diffrax",
    "beside_release",
    "complex_field",
    "fits",
    "gpu",
    "gradient",
    "growth",
    "kernels",
    "potential",
    "sweeps",
]

jax.config.update("jax_enable_x64", True)


def main(cases: list[str]) -> None:
    sys.stdout.reconfigure(line_buffering=True)
    print(f"JAX {jax.__version__} on {jax.devices()}, {CORES} cores")
    for case in cases:
        file, *words = case.split(":")
        if file not in FILES:
            sys.exit(f"There is no benchmark {file!r}. Choose from {', '.join(FILES)}.")
        parts = importlib.import_module(file).PARTS
        for part in words[:1] or parts:
            if part not in parts:
                sys.exit(f"{file} has no part {part!r}. Choose from {', '.join(parts)}.")
            print(f"\n== {file}:{part}")
            parts[part](*words[1:])


if __name__ == "__main__":
    main(sys.argv[1:] or FILES)
