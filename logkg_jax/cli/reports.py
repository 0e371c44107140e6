"""What is printed of a run, a sweep and a fit, as text and as facts for JSON."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from logkg_jax.base.results import as_text
from logkg_jax.cli.console import print_json, tell
from logkg_jax.cli.exits import Exit
from logkg_jax.cli.runfile.records import Records
from logkg_jax.fitting.result import FitResult
from logkg_jax.stepping.solution import Solution

if TYPE_CHECKING:
    import xarray as xr

_MOST_ENTRIES = 8


class Report(NamedTuple):
    """A result in both forms, its exit code, and what went wrong with it, if anything."""

    text: str
    facts: dict[str, Any]
    code: Exit = Exit.OK
    trouble: str = ""

    def show(self, arguments: argparse.Namespace, output: Path | None, verb: str = "Saved") -> Exit:
        """Print it, and return the exit code."""
        if self.trouble:
            tell(self.trouble, "error")
        if arguments.json:
            print_json({**self.facts, "output": output})
        else:
            print(self.text)
            if output is not None and not arguments.quiet:
                tell(f"{verb} {output}.")
        return self.code


def of_run(solution: Solution, records: Records | None) -> Report:
    """The run's outcome, and the measure of each of its `records`."""
    # An unfinished run is not ok, but its numbers so far are good.
    good, state = bool(solution.status.failure().ok), solution.state
    status = "stopped" if solution.stopped else solution.status.cause.name.lower()
    measures = records.measured(solution.records) if records and good else {}
    times = np.asarray(solution.t)
    last = {
        name: np.asarray(getattr(solution, name))[times.argmax()]
        for name in ("t", "energy", "charge")
        if len(times) and good
    }
    facts = {
        "kind": "run",
        "ok": bool(solution.ok),
        "status": status,
        "t": state.t,
        "steps": state.step,
        "dt": solution.dt,
        "frames": len(times),
        "last_frame": last or None,
        "energy_drift": solution.energy_drift,
        "measures": measures,
    }
    problem, progress = solution.problem, f"t = {float(state.t):g} after {int(state.step)} steps"
    rows = [("grid", repr(problem.grid)), ("status", f"{status}: {progress}")]
    rows.append(("frames", str(len(times))))
    if last:
        totals = ["energy", "charge"] if np.iscomplexobj(state.u) else ["energy"]
        rows += [(name, f"{_shown(last[name])} at t = {last['t']:g}") for name in totals]
    if good:
        rows.append(("energy drift", f"{float(solution.energy_drift):.1e}"))
    for name, value in measures.items():
        assert records is not None
        rows.append((f"{name} ({records.measures[name].name})", _shown(value)))
    text = as_text(f"{solution.scheme!r} on {problem.equation!r}", rows)
    if solution.ok:
        return Report(text, facts)
    return Report(text, facts, Exit.RUN_FAILED, f"The run {solution.status}")


def of_sweep(dataset: "xr.Dataset") -> Report:
    """A row for each member, with its values, measures and status."""
    import pandas as pd

    dimensions = dataset["ok"].dims
    members = dataset["ok"].size
    columns = {}
    for name in [*dataset.coords, *dataset.data_vars]:
        values = dataset[name].broadcast_like(dataset["ok"]).transpose(*dimensions, ...).values
        columns[str(name)] = values.reshape(members, *values.shape[len(dimensions) :])
    failed = int((~columns["ok"].astype(bool) & (columns["status"] != "pending")).sum())
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    facts = {"kind": "sweep", "ok": columns["ok"].all(), "failed": failed, "members": rows}

    cells = {name: list(map(_shown, columns[name])) for name in columns}
    cells["energy_drift"] = [f"{drift:.1e}" for drift in columns["energy_drift"]]
    table = pd.DataFrame(cells).drop(columns=["ok", *["failed_step"] * (not failed)])
    text = table.to_string(index=False)
    if not failed:
        return Report(text, facts)
    return Report(text, facts, Exit.RUN_FAILED, f"{failed} of the {members} members failed.")


def of_fit(result: FitResult) -> Report:
    """The values, their errors and the quality of the fit."""
    names = ("converged", "message", "values", "stderr", "reduced_chi2", "warnings")
    facts = {"kind": "fit", "ok": result.converged, **{n: getattr(result, n) for n in names}}
    return Report(result.summary(), facts, Exit.OK if result.converged else Exit.FIT_UNCONVERGED)


def _shown(value: Any) -> str:
    """With no spaces, so that a table's columns can be split at them."""
    array = np.asarray(value)
    if array.size > _MOST_ENTRIES:
        return f"array{list(array.shape)}".replace(" ", "")
    texts = [f"{x:.10g}" if array.dtype.kind in "fc" else str(x) for x in array.ravel().tolist()]
    return ",".join(texts).replace(" ", "")
