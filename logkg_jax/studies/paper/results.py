"""The paper's tables and figures as data frames."""

import functools
from importlib import resources

import numpy as np
import pandas as pd

from logkg_jax.schemes.cnfd import CNFD
from logkg_jax.schemes.siefd import SIEFD
from logkg_jax.space.norms import Norms, norms
from logkg_jax.stepping.saving import SaveAt
from logkg_jax.stepping.solve import solve
from logkg_jax.studies.paper.examples import GAUSSON, example_1, example_2

REFERENCE_DT = 0.01 / 512
REFERENCE_CELLS = 2**15


def published(table: int) -> pd.DataFrame:
    """One row per figure of a table: its settings, and its published and independent values."""
    with resources.files(__package__).joinpath("figures.csv").open(encoding="utf-8") as file:
        figures = pd.read_csv(file, comment="#", keep_default_na=False)
    return figures[figures.table == table].reset_index(drop=True)


def recompute(figures: pd.DataFrame) -> pd.DataFrame:
    """Rows of `published`, with our `error` and its `order` against the next coarser run."""
    errors = [
        getattr(
            _errors(row["table"], row["eps"], row["dt"], row["cells"], row["t_final"]), row["norm"]
        )
        for row in figures.to_dict("records")
    ]
    result = figures.assign(error=np.array(errors))
    fineness = np.where(result.table == 2, result.cells, 1 / result.dt)
    logs = pd.DataFrame({"error": np.log(result.error), "fineness": np.log(fineness)})
    changes = logs.groupby([result.eps, result.norm]).diff()
    return result.assign(order=-changes.error / changes.fineness)


def regularisation_errors() -> pd.DataFrame:
    """Figure 1: the distance from the exact solution at t = 0.5, and its order in ε."""
    epsilons = 0.1 / 2.0 ** np.arange(2, 8)
    rows = [_errors(3, eps, 0.001, 8192, 0.5) for eps in epsilons]
    errors = pd.DataFrame(np.array(rows), pd.Index(epsilons, name="eps"), list(Norms._fields))
    return errors.join(-errors.apply(np.log2).diff().add_suffix(" order"))


def energy_drifts() -> dict[str, float]:
    """Example 2: each scheme's relative energy drift, over every step to t = 10."""
    runs = [
        solve(example_2(), scheme, t_final=10, dt=0.01, saveat=SaveAt(every=1))
        for scheme in (CNFD(), SIEFD())
    ]
    return {type(run.scheme).__name__: float(run.energy_drift) for run in runs}


@functools.cache
def _errors(table: int, eps: float, dt: float, cells: int, t_final: float) -> Norms:
    problem = example_1(eps, cells)
    if table == 3:
        truth, _ = GAUSSON.at(problem.equation, problem.grid, t_final)
    else:
        truth = _reference(eps)[t_final][:: REFERENCE_CELLS // cells]
    u = np.asarray(solve(problem, CNFD(), t_final=t_final, dt=dt).u)[-1]
    return norms(problem.grid, u - truth)


@functools.cache
def _reference(eps: float) -> dict[float, np.ndarray]:
    times, problem = [0.5, 1.0], example_1(eps, REFERENCE_CELLS)
    run = solve(problem, CNFD(), t_final=1, dt=REFERENCE_DT, saveat=SaveAt(ts=times))
    return dict(zip(times, np.asarray(run.u), strict=True))
