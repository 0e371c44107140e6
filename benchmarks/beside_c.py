"""CNFD beside the same scheme in plain C."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import logkg_jax as lk
from logkg_jax.studies.paper.examples import example_1
from measure import print_race, race


def main() -> None:
    in_c = compile_baseline()
    beside_c(in_c, cells=32768, dt=0.01 / 512, steps=2560, iterations=1)
    beside_c(in_c, cells=10240, dt=32 / 10240, steps=320, iterations=2)
    beside_c(in_c, cells=128, dt=1e-5, steps=100000, iterations=1)


def beside_c(in_c: Callable, cells: int, dt: float, steps: int, iterations: int) -> None:
    problem = example_1(eps=0.05, cells=cells)
    schemes = {
        "CNFD()": lk.CNFD(),
        f"CNFD(Newton(iterations={iterations}))": lk.CNFD(lk.Newton(iterations)),
    }
    # C forms 2uⁿ − uⁿ⁻¹, whose rounding errors are summed twice over the steps.
    tolerance = 1e-10 + np.finfo(float).eps * steps**1.5
    runs = {"C, one thread": lambda: in_c(problem, dt, steps)}
    for name, scheme in schemes.items():
        runs[name] = lambda s=scheme: lk.solve(problem, s, dt=dt, steps=steps, progress=False).u[-1]
        np.testing.assert_allclose(runs[name](), in_c(problem, dt, steps), rtol=0, atol=tolerance)
    print(f"Example 1, {cells} cells, {steps} steps of {dt:g}")
    print_race(race(runs, rounds=5), cells * steps)


def compile_baseline() -> Callable:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("cnfd.c"), Path(folder, "cnfd")
        # Linking with -ffast-math would change the rounding mode of the whole process.
        flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{built}.o"], check=True)
        subprocess.run(["cc", "-shared", f"{built}.o", "-o", f"{built}.so", "-lm"], check=True)
        cnfd = ctypes.CDLL(f"{built}.so").cnfd
    field = np.ctypeslib.ndpointer(np.float64, flags="C")
    cnfd.argtypes = [ctypes.c_int, *[ctypes.c_double] * 3, ctypes.c_int, field, field]

    def run(problem: lk.Problem, dt: float, steps: int) -> np.ndarray:
        u, v = map(np.array, problem.initial_fields())
        if cnfd(len(u), problem.grid.spacing[0], dt, problem.equation.eps, steps, u, v):
            raise RuntimeError("The C baseline did not converge.")
        return u

    return run
