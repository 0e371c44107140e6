"""Traces from lines of cells, whether those come from text or from a spreadsheet."""

from collections.abc import Iterator, Sequence

import numpy as np

from logkg_jax.files.tables import layouts, refusals
from logkg_jax.files.tables.body import read_body
from logkg_jax.files.tables.columns import MEASURED, ROW_NUMBERS, Column, is_wide
from logkg_jax.files.tables.header import Header
from logkg_jax.files.tables.layouts import Traces
from logkg_jax.files.tables.numerals import Numerals
from logkg_jax.files.tables.refusals import Refusal, at_most, refuse_any
from logkg_jax.files.tables.text import Line


def read_table(
    header: Header, body: Iterator[Line], decimal: str | None, *, ragged: bool = False
) -> Traces:
    """The traces in the `body` of a table."""
    numerals = Numerals(decimal)
    columns, values, lines = read_body(header, body, numerals, ragged=ragged)
    quantities = {c.role: values[:, i] for i, c in enumerate(columns) if not c.position}
    if ROW_NUMBERS in quantities:
        cause = "the rows have one cell more than the header, and it is not a row number."
        refuse_any(quantities[ROW_NUMBERS] != np.arange(len(lines)), cause, lines)
    if not is_wide(columns):
        numerals.confirm()
        return layouts.long(quantities, lines)

    if "sigma" in quantities:
        quantities["sigma"] = quantities["sigma"][:, None]
    positions = {}
    for role in MEASURED:
        if indices := [i for i, c in enumerate(columns) if c.position and c.role == role]:
            quantities[role] = values[:, indices]
            positions[role] = _positions([columns[i] for i in indices], header.line[0], numerals)
    numerals.confirm()
    x, *others = positions.values()
    complete = positions.keys() - {"sigma"} in ({"u"}, {"real", "imag"})
    if not complete or not all(np.array_equal(x, other) for other in others):
        raise Refusal(
            "every probe needs u or both its parts, and sigma if any has it, in one order.",
            header.line[0],
        )
    at_most(refusals.MAX_VALUES, len(lines) * len(x), "values")
    if not header.columns[header.time].heading:
        _check_unnamed(quantities["t"], x[:, 0], header.line[0])
    return layouts.wide(quantities, x, lines)


def _positions(probes: Sequence[Column], line: int, numerals: Numerals) -> np.ndarray:
    # A point in a heading is always decimal: programs write it even above decimal commas.
    x = np.array([[float(n.replace(",", ".")) for n in probe.position] for probe in probes])
    with_commas = np.array([["," in n for n in probe.position] for probe in probes])
    cells = [n for probe in probes for n in probe.position if "," in n]
    x[with_commas] = numerals.read(cells, lambda _: (line, ""))
    if np.isinf(x).any():
        raise Refusal("a probe's position is infinite.", line)
    return x


def _check_unnamed(t: np.ndarray, x: np.ndarray, line: int) -> None:
    """Refuse the labels 0, 1, 2, … that pandas makes up for a frame that has none."""
    for labels, kind, meaning in ((t, "row", "times"), (x, "column", "positions")):
        if np.array_equal(labels, np.arange(len(labels))):
            raise Refusal(
                f"the first column has no heading, and 0, 1, 2, … could be {kind} numbers. "
                f"If they are {meaning}, head the first column t.",
                line,
            )
