"""Several runs in one table, which a fit would take for one."""

from collections.abc import Mapping, Sequence

import numpy as np

from logkg_jax.tables.columns import Column, key_of
from logkg_jax.tables.faults import advised
from logkg_jax.tables.layouts import ranks
from logkg_jax.tables.refusals import Refusal, shown

_RUNS = {"run", "experiment", "case", "member", "shot", "lam", "lambda", "eps", "m2"}


def require_one_run(
    columns: Sequence[Column],
    others: Mapping[int, np.ndarray],
    places: Sequence[np.ndarray],
    line: int | None,
) -> None:
    """Refuse an unknown column that sorts the rows into groups with the same times and probes.

    `others` has the entries of such columns by index, and `places` the rows' times and positions.
    """
    for index, entries in others.items():
        groups = np.unique(entries, return_inverse=True)[1]
        count, heading = int(groups.max(initial=0)) + 1, columns[index].heading
        is_named = key_of(heading).removesuffix("id") in _RUNS
        # A column that differs in most rows is a measurement, or numbers the rows.
        if count > 1 and (is_named or (2 * count <= len(groups) and _parts(places, groups))):
            raise Refusal(
                f"{shown(heading)} has {count} values, so it seems to hold several runs, which "
                "would be fitted as one. Give each a file. If they do repeat one experiment, "
                f"pass {advised(columns, {index: None})}.",
                line,
            )


def _parts(places: Sequence[np.ndarray], groups: np.ndarray) -> bool:
    """Whether any time and probe occurs in two groups."""
    return len(ranks([*places, groups])[1]) > len(ranks(places)[1])
