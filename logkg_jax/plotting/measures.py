"""A sweep's measures, cut into tables of one or two dimensions."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from logkg_jax.base.arguments import choice
from logkg_jax.plotting.labels import equals, joined
from logkg_jax.plotting.options import choices
from logkg_jax.plotting.ruler import Ruler

OUTCOMES = ("ok", "status")
_FACTS = (*OUTCOMES, "failed_step", "energy_drift")

# A third dimension with up to this many values gets a panel for each.
_MAX_FACETS = 6


@dataclasses.dataclass(frozen=True)
class Table:
    """`values[across, other]`, and each one's `status`. `names` are those of the `other` axis."""

    values: np.ndarray
    status: np.ndarray
    across: Ruler
    other: Ruler | None
    names: list[str]
    title: str

    @property
    def missing(self) -> np.ndarray:
        """Where there is no value."""
        return ~np.isfinite(self.values)

    @property
    def running_away(self) -> np.ndarray:
        """Where there is a value, but of a field that was running away."""
        return (self.status == "runaway") & ~self.missing

    @property
    def reasons(self) -> np.ndarray:
        """Why each missing value is missing."""
        status = self.status[self.missing]
        return np.where(status == "ok", "no value", status)


def measures_of(runs: xr.Dataset | xr.DataArray, name: Any) -> list[xr.DataArray]:
    """The chosen arrays. By default they are the user's measures, or else the energy drift."""
    runs = _as_dataset(runs)
    names = [str(each) for each in runs.data_vars]
    own = [each for each in names if each not in _FACTS]
    fallback = [each for each in reversed(_FACTS) if each in names][:1]
    if not names:
        raise ValueError("The dataset has no arrays to draw.")
    return [runs[each] for each in choices("name", name, names, own or fallback)]


def status_of(runs: xr.Dataset | xr.DataArray) -> xr.DataArray | None:
    """Each member's outcome as a word, if that is known."""
    runs = _as_dataset(runs)
    if "status" in runs:
        return runs["status"].astype(str)
    return xr.where(runs["ok"], "ok", "failed") if "ok" in runs else None


def tables_of(measure: xr.DataArray, status: xr.DataArray | None, x: Any) -> list[Table]:
    """One table, or one for each value of a third dimension. `x` names what runs across."""
    if not measure.ndim or not measure.size:
        raise ValueError(
            f"{measure.name} must have values along a dimension to be drawn, but had shape "
            f"{measure.shape}. Select fewer of the swept values."
        )
    if status is None or not set(status.dims) <= set(measure.dims):
        status = xr.DataArray("ok")
    status = status.broadcast_like(measure)
    moving = {str(dim): _names_along(measure, dim) for dim in measure.dims}
    dims = sorted(moving, key=lambda dim: -measure.sizes[dim])
    owners = {name: dim for dim in dims for name in moving[dim]}
    across = moving[dims[0]][0] if x is None else choice("x", x, owners)
    rest = [dim for dim in dims if dim != owners[across] and measure.sizes[dim] > 1]
    if len(rest) > 2 or (len(rest) == 2 and measure.sizes[rest[1]] > _MAX_FACETS):
        sizes = ", ".join(f"{dim}: {n}" for dim, n in measure.sizes.items())
        raise ValueError(
            f"A picture can show two dimensions and a third of up to {_MAX_FACETS} values, but "
            f"{measure.name} has ({sizes}). Select first, as in plot(runs.isel({rest[-1]}=0)), "
            "or choose another measure with name=."
        )

    rulers = {owners[across]: _ruler(measure, across)}
    rulers |= {dim: _ruler(measure, moving[dim][0]) for dim in rest}
    order = {dim: ruler.order for dim, ruler in rulers.items()}
    shape = [*map(len, order.values()), 1, 1][:3]
    values, outcomes = (
        each.isel(order).transpose(*rulers, ...).to_numpy().reshape(shape)
        for each in (measure, status)
    )
    texts = [_describe(measure.isel(order), moving[dim]) for dim in rest] + [[""], [""]]
    other = rulers[rest[0]] if rest else None
    return [
        Table(values[..., i], outcomes[..., i], rulers[owners[across]], other, texts[0], title)
        for i, title in enumerate(texts[1])
    ]


def _as_dataset(runs: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(runs, xr.Dataset):
        return runs
    return runs.to_dataset(name="value" if runs.name in (None, *runs.coords) else runs.name)


def _names_along(measure: xr.DataArray, dim: Any) -> list[str]:
    """The coordinates that move together along a dimension, or else its own name."""
    found = [str(name) for name, coord in measure.coords.items() if coord.dims == (dim,)]
    # A dimension of several names may also have an index of tuples, under its own name.
    return [name for name in found if name != dim or len(found) == 1] or [str(dim)]


def _ruler(measure: xr.DataArray, name: str) -> Ruler:
    return Ruler.suiting(_spoken(name), measure[name].to_numpy())


def _describe(measure: xr.DataArray, names: list[str]) -> list[str]:
    columns = [[equals(_spoken(n), value) for value in measure[n].to_numpy()] for n in names]
    return [joined(*texts) for texts in zip(*columns, strict=True)]


def _spoken(name: str) -> str:
    return "entry" if name.endswith("_axis_0") else name
