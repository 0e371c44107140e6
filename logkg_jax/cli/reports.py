"""What is printed of a run, a sweep, a fit and the paper's tables: text, and facts for JSON."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from logkg_jax.base.labels import AXES, RADIUS
from logkg_jax.base.results import as_text
from logkg_jax.cli.console import Exit, print_json, tell
from logkg_jax.cli.options import Arguments
from logkg_jax.cli.runfile.records import Records
from logkg_jax.fitting.result import FitResult
from logkg_jax.stepping.solution import Solution

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_ENTRIES = 8
_TITLES = {
    1: "Table 1: CNFD's error in time, at h = 2^-10, against a run with dt = 0.01/512",
    2: "Table 2: CNFD's error in space, at dt = 0.01/512, against a run with h = 2^-10",
    3: "Table 3: CNFD's error at dt = h, against the exact solution",
}
_ERRATA = {
    "exponent": ("*", "The published exponent is wrong."),
    "gradient": ("+", "The published H1 norm lacks its gradient term."),
}
_TABLE_1_SETTINGS = (
    "The paper's header gives twice these values of dt, and its caption t = 1 for every row."
)


class Report(NamedTuple):
    """A result in both forms, its exit code, and what went wrong with it, if anything."""

    text: str
    facts: dict[str, Any]
    code: Exit = Exit.OK
    error: str = ""

    def show(self, arguments: Arguments, output: Path | None, verb: str = "Saved") -> Exit:
        """Print it, and return the exit code."""
        if self.error:
            tell(self.error, "error")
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
        "engine": solution.engine,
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
    """A row for each finished member, with its values, measures and status."""
    import pandas as pd

    dimensions = dataset["ok"].dims
    members = dataset["ok"].size
    columns = {}
    # Frames, with their times and nodes, are too large for a row.
    dataset = dataset.drop_dims({"t", *AXES, RADIUS} - {*dimensions}, errors="ignore")
    for name in [*dataset.coords, *dataset.data_vars]:
        values = dataset[name].broadcast_like(dataset["ok"]).transpose(*dimensions, ...).values
        columns[str(name)] = values.reshape(members, *values.shape[len(dimensions) :])
    finished = columns["status"] != "pending"
    failed = int((finished & ~columns["ok"].astype(bool)).sum())
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    facts = {"kind": "sweep", "ok": columns["ok"].all(), "failed": failed, "members": rows}
    facts["engine"] = dataset.attrs.get("engine")

    cells = {name: list(map(_shown, columns[name])) for name in columns}
    cells["energy_drift"] = [f"{drift:.1e}" for drift in columns["energy_drift"]]
    table = pd.DataFrame(cells).drop(columns=["ok"] if failed else ["ok", "failed_step"])
    text = table[finished].to_string(index=False)
    if not failed:
        return Report(text, facts)
    return Report(text, facts, Exit.RUN_FAILED, f"{failed} of the {members} members failed.")


def of_fit(result: FitResult) -> Report:
    """The values, their errors and the quality of the fit."""
    names = ("converged", "message", "values", "stderr", "reduced_chi2", "warnings", "engine")
    facts = {"kind": "fit", "ok": result.converged, **{n: getattr(result, n) for n in names}}
    return Report(result.summary(), facts, Exit.OK if result.converged else Exit.FIT_UNCONVERGED)


def format_table(table: int, figures: "pd.DataFrame") -> str:
    """A recomputed table, with three lines for each ε: ours, the paper's, and our order."""
    lines = [_TITLES[table]]
    for norm, block in figures.groupby("norm", sort=False):
        steps = 32 / block.cells if table == 2 else block.dt
        name = "h" if table == 2 else "dt"
        lines += ["", _line(f"{norm} norm", name, [f"{step:g}" for step in steps.unique()])]
        for eps, row in block.groupby("eps", sort=False):
            marks = [_ERRATA[erratum][0] if erratum else "" for erratum in row.erratum]
            printed = [f"{x:.2e}{mark}" for x, mark in zip(row.published, marks, strict=True)]
            lines += [
                _line(f"eps = {eps:.5g}", "error", [f"{x:.2e}" for x in row.error]),
                _line(f"t = {row.t_final.iloc[0]:g}", "paper", printed),
                _line("", "order", ["" if np.isnan(x) else f"{x:.2f}" for x in row.order]),
            ]
    lines.append("")
    lines += [" ".join(note) for name, note in _ERRATA.items() if (figures.erratum == name).any()]
    if table == 1:
        lines.append(_TABLE_1_SETTINGS)
    worst = (figures.error / figures.independent - 1).abs().max()
    lines.append(f"All {len(figures)} errors are within {worst:.3%} of an independent code's.\n")
    return "\n".join(lines)


def _shown(value: Any) -> str:
    """With no spaces, so that a table's columns can be split at them."""
    array = np.asarray(value)
    if array.size > _MOST_ENTRIES:
        return f"array{list(array.shape)}".replace(" ", "")
    texts = [f"{x:.10g}" if array.dtype.kind in "fc" else str(x) for x in array.ravel().tolist()]
    return ",".join(texts).replace(" ", "")


def _line(label: str, kind: str, cells: list[str]) -> str:
    return (f"  {label:18}{kind:7}" + "".join(f"{cell:11}" for cell in cells)).rstrip()
