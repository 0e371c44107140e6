"""The arguments of `Observations.read` that say how a file is laid out."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from logkg_jax.base.arguments import check_type, must_be
from logkg_jax.tables.times import Timing

Names: TypeAlias = Mapping[str, str | None] | Sequence[str | None]


class Options(NamedTuple):
    """Those arguments, checked. `names` is the argument `columns`."""

    names: Names
    decimal: str | None
    sheet: str | int | None
    skiprows: int
    timing: Timing


def checked_names(columns: Names | None) -> Names:
    """The argument `columns`."""
    if columns is None:
        return {}
    requirement = "a dict from headings to names, or a list of names"
    if not isinstance(columns, Mapping | list | tuple):
        raise TypeError(must_be("columns", requirement, columns))
    if isinstance(columns, Mapping):
        for heading in columns:
            check_type("every heading in columns", heading, str, "text")
    for name in columns.values() if isinstance(columns, Mapping) else columns:
        check_type("every name in columns", name, str | None, "None, or text such as 'x=0.5'")
    return columns
