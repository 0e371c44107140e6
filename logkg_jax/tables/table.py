"""Traces from lines of cells, whether those come from text or from a spreadsheet."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from logkg_jax.tables import layouts, refusals
from logkg_jax.tables.body import Body, read_body
from logkg_jax.tables.columns import AXES, MEASURED, ROW_NUMBERS, Column, is_wide
from logkg_jax.tables.faults import advised, label_fault, twin_fault
from logkg_jax.tables.header import Header, find_header
from logkg_jax.tables.layouts import Traces
from logkg_jax.tables.listed import find_rows
from logkg_jax.tables.numerals import Numerals
from logkg_jax.tables.options import Options
from logkg_jax.tables.preamble import cells_of
from logkg_jax.tables.refusals import Refusal, at_most, refuse_any
from logkg_jax.tables.runs import require_one_run
from logkg_jax.tables.text import Line
from logkg_jax.tables.times import GIVE_STEP, Timing, row_numbers


def find_table(
    lines: Iterator[Line], separators: Sequence[str], options: Options
) -> tuple[Header, Iterator[Line]]:
    """The header of the table in `lines`, and the lines of its body."""
    lines, again = itertools.tee(line for line in lines if line[0] > options.skiprows)
    if isinstance(options.names, Mapping):
        header, body = find_header(lines, options.names, separators, options.timing)
    else:
        header, body = find_rows(lines, options.names, separators, options.timing)
    first = list(itertools.islice(body, 1))
    if first and options.timing.is_counted:
        _refuse_dashes(first[0], header)
        above = list(itertools.takewhile(lambda line: line < first[0], again))
        _refuse_empty_start(above, first[0], header)
    return header, itertools.chain(first, body)


def read_table(
    header: Header, lines: Iterator[Line], options: Options, *, ragged: bool = False
) -> Traces:
    """The traces in the `lines` of a table's body."""
    numerals, timing, heading = Numerals(options.decimal), options.timing, header.line[0]
    body = read_body(header, lines, numerals, ragged=ragged)
    columns = [header.columns[index] for index in body.indices]
    is_filled = ~np.isnan(body.values).all(axis=1)
    t = _times(header, body, is_filled, timing)[is_filled]
    values, rows = body.values[is_filled], body.lines[is_filled]
    quantities = {c.role: values[:, i] for i, c in enumerate(columns) if not c.position} | {"t": t}
    if ROW_NUMBERS in quantities:
        cause = "the rows have one cell more than the header, and it is not a row number."
        refuse_any(quantities.pop(ROW_NUMBERS) != np.arange(len(rows)), cause, rows)
    # A column with empty cells holds remarks.
    others = {i: codes[is_filled] for i, codes in body.others.items() if codes[is_filled].all()}
    places = [quantities[role].real for role in ("t", *AXES) if role in quantities]
    require_one_run(header.columns, others, places, heading)
    if not is_wide(columns):
        numerals.confirm()
        return layouts.long(quantities, rows, timing)

    if "sigma" in quantities:
        quantities["sigma"] = quantities["sigma"][:, None]
    positions = {}
    for role in MEASURED:
        if indices := [i for i, c in enumerate(columns) if c.position and c.role == role]:
            quantities[role] = values[:, indices]
            positions[role] = _positions([columns[i] for i in indices], heading, numerals)
    numerals.confirm()
    x, *rest = positions.values()
    complete = positions.keys() - {"sigma"} in ({"u"}, {"real", "imag"})
    if not complete or not all(np.array_equal(x, other) for other in rest):
        raise Refusal(
            "every probe needs u or both its parts, and sigma if any has it, in one order.", heading
        )
    at_most(refusals.MAX_VALUES, len(rows) * len(x), "values")
    traces = layouts.wide(quantities, x, rows, timing)
    if heading:
        _refuse_labels(header, t, timing)
    return traces


def _refuse_dashes(line: Line, header: Header) -> None:
    """Dashes may stand for no unit or for no value, which matters where the rows are counted."""
    time, values = header.time_and_values(cells_of(line, header.separator))
    if not time.strip() and {value.strip() for value in values} == {"-"}:
        names = advised(header.columns, {}, as_list=True)
        raise Refusal(
            "this could be a row of units or a missed sample. If it is units, pass "
            f"skiprows={line[0]}, {names}. If not, write nan.",
            line[0],
        )


def _refuse_empty_start(above: Sequence[Line], first: Line, header: Header) -> None:
    """pandas writes a row of gaps as bare separators, and a spreadsheet so writes a blank line."""
    time, _ = header.time_and_values(cells_of(first, header.separator))
    if above and not time.strip() and not above[-1][1].strip(f'{header.separator}" '):
        names = advised(header.columns, {}, as_list=True)
        raise Refusal(
            "this empty row could be a missed sample, which would shift the later times. If it is "
            f"none, pass skiprows={above[-1][0]}, {names}. If it is one, write nan.",
            above[-1][0],
        )


def _times(header: Header, body: Body, is_filled: np.ndarray, timing: Timing) -> np.ndarray:
    """The column of times, or the rows' numbers if it has none. Each probe may repeat it."""
    columns = body.values[:, [header.columns[index].role == "t" for index in body.indices]]
    if not np.isnan(columns).all():
        differ = (columns != columns[:, :1]) & ~np.isnan(columns)
        if differ.any():
            cause = f"{twin_fault(header.columns, 't')} They differ here, so drop any probes that"
            refuse_any(differ, f"{cause} have the other times too.", body.lines)
        timing.check_column(columns[:, 0])
        return columns[:, 0]
    if not is_wide(header.columns):
        return columns[:, 0]
    if not timing.is_counted:
        cause = f"t is missing in every row. Give the first time and the interval: {GIVE_STEP}"
        raise Refusal(cause, int(body.lines[is_filled][0]))
    return row_numbers(body.lines, is_filled)


def _positions(probes: Sequence[Column], line: int, numerals: Numerals) -> np.ndarray:
    # A point in a heading is always decimal: programs write it even above decimal commas.
    x = np.array([[float(n.replace(",", ".")) for n in probe.position] for probe in probes])
    with_commas = np.array([["," in n for n in probe.position] for probe in probes])
    cells = [n for probe in probes for n in probe.position if "," in n]
    x[with_commas] = numerals.read(cells, lambda _: (line, ""))
    if np.isinf(x).any():
        raise Refusal("a probe's position is infinite.", line)
    return x


def _refuse_labels(header: Header, t: np.ndarray, timing: Timing) -> None:
    """Refuse the numbers 0, 1, 2, … that programs give to probes, and pandas to rows."""
    if cause := label_fault(header.columns):
        raise Refusal(cause, header.line[0])
    time = header.time
    if time is None or header.columns[time].heading or header.columns[time].is_renamed:
        return
    if not timing.is_counted and np.array_equal(t, np.arange(len(t))):
        raise Refusal(
            "the first column has no heading, and 0, 1, 2, … could be row numbers. If they are "
            "the times, pass t_start=0, t_step=1. If not, give the true start and step.",
            header.line[0],
        )
