"""What `logkg paper` prints."""

import argparse
import sys

import pandas as pd

from logkg_jax.cli.exits import Exit
from logkg_jax.studies.paper import results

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


def execute(arguments: argparse.Namespace) -> Exit:
    """Print each table as it is done, then Figure 1 and Example 2."""
    tables = arguments.table or [1, 2, 3]
    if {1, 2} & set(tables):
        print("The reference runs for Tables 1 and 2 take a few minutes.", file=sys.stderr)
    for table in sorted(set(tables)):
        print(format_table(table, results.recompute(results.published(table))), flush=True)

    print("Figure 1: the error that eps causes, at t = 0.5\n")
    print(results.regularisation_errors())
    print("\nExample 2: relative energy drift to t = 10\n")
    for scheme, drift in results.energy_drifts().items():
        print(f"  {scheme:6}{drift:.1e}")
    return Exit.OK


def format_table(table: int, figures: pd.DataFrame) -> str:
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
                _line("", "order", ["" if pd.isna(x) else f"{x:.2f}" for x in row.order]),
            ]
    lines.append("")
    lines += [" ".join(note) for name, note in _ERRATA.items() if (figures.erratum == name).any()]
    if table == 1:
        lines.append(_TABLE_1_SETTINGS)
    worst = (figures.error / figures.independent - 1).abs().max()
    lines.append(f"All {len(figures)} errors are within {worst:.3%} of an independent code's.\n")
    return "\n".join(lines)


def _line(label: str, kind: str, cells: list[str]) -> str:
    return (f"  {label:18}{kind:7}" + "".join(f"{cell:11}" for cell in cells)).rstrip()
