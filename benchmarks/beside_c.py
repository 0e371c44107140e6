"""CNFD beside the same scheme in plain C."""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import logkg_jax as lk
from measure import print_race, race
from problems import LINES, Line


def beside_c(line: Line) -> None:
    in_c = functools.partial(compile_baseline(), line.problem(), line.dt, line.steps)
    schemes = {
        "CNFD()": lk.CNFD(),
        f"CNFD(Newton(iterations={line.iterations}))": line.fixed_count(),
    }
    # C forms 2uⁿ − uⁿ⁻¹, whose rounding errors are summed twice over the steps.
    tolerance = 1e-10 + np.finfo(float).eps * line.steps**1.5
    runs, theirs = {"C, one thread": in_c}, in_c()
    for name, scheme in schemes.items():
        run = line.solver(scheme)
        ours = run()
        np.testing.assert_allclose(ours.u[-1], theirs, rtol=0, atol=tolerance)
        runs[f"{name} on {ours.engine}"] = run
    print(line)
    print_race(race(runs, rounds=5, warm=True), line.cells * line.steps)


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


PARTS = {name: functools.partial(beside_c, line) for name, line in LINES.items()}
