"""Measured values of the field."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from logkg_jax.base.arguments import must_be
from logkg_jax.base.arrays import is_traced
from logkg_jax.base.labels import AXES, Dimension, Labelled, points
from logkg_jax.base.results import Result
from logkg_jax.fitting.snapshots import as_traces, lattice_axes
from logkg_jax.stepping.saving import Probes

_NOT_CONCRETE = "Observations must be concrete. To differentiate a misfit, use Record."


class Observations(eqx.Module, Result):
    """The field as seen by fixed probes.

    Args:
        t: The times, in any order. They may repeat.
        x: The probes' positions, of shape (probes,) or (probes, axes).
        u: The values, real or complex, of shape (times, probes). NaN marks a gap.
        sigma: The standard deviation of each value's noise; for a complex value, of each of its
            two parts. It is a number, one per probe, or anything that broadcasts to `u`.
            Without it, a fit estimates one common value from its residuals.

    A `u` or `sigma` from xarray or pandas is matched to `t` and `x` by the names and coordinates
    of its dimensions. What is masked, a fill value or outside a valid range is a gap.
    """

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    sigma: np.ndarray | None

    def __init__(self, t: Any, x: Any, u: Any, sigma: Any = None) -> None:
        if is_traced(t, x, u, sigma):
            raise TypeError(_NOT_CONCRETE)
        times, positions = Labelled.of("t", t, real=True), points("x", x)
        self.t = np.asarray(times.values)
        if self.t.ndim != 1:
            raise ValueError(f"t must have shape (times,), but had shape {self.t.shape}.")
        if (self.t < 0).any():
            raise ValueError(must_be("every time in t", "zero or positive", self.t.min()))
        self.x = np.atleast_1d(positions.values)
        probes = np.asarray(Probes(self.x).x)
        along_probes = positions.as_target(**dict(zip(AXES, probes.T, strict=False)))
        targets = [times.as_target(t=self.t), {"probe": None} | along_probes]
        field = Labelled.of("u", u, gaps=True).arranged(targets)
        field.require_coordinates(targets)
        self.u = np.asarray(field.values)
        if self.u.shape != (len(self.t), len(probes)):
            raise ValueError(
                f"u must have shape (times, probes) = {(len(self.t), len(probes))}, "
                f"but had shape {self.u.shape}."
            )
        if not self.present.any():
            raise ValueError("u must hold at least one value, but was empty or all NaN.")
        targets = [a | b for a, b in zip(targets, field.dimensions, strict=True)]
        self.sigma = None if sigma is None else _checked_sigma(sigma, targets, self.present)

    @classmethod
    def from_frames(
        cls, frames: Any, t: Any = None, grid: Any = None, *, sigma: Any = None
    ) -> Self:
        """Whole snapshots, with a probe at each of their points.

        Args:
            frames: An array of shape (times, x), (times, x, y) or (times, x, y, z), in which NaN
                marks a gap. A `Solution`, or an array from xarray with the coordinates t, x, y
                and z, or r, needs neither `t` nor `grid`.
            t: The time of each snapshot.
            grid: Where the values lie: a `Grid`, or the positions along each axis. It need not be
                the fit's grid, be evenly spaced or fill the box.
            sigma: The noise: a number, or an array that broadcasts to one frame or to all.
        """
        if is_traced(frames, t, grid, sigma):
            raise TypeError(_NOT_CONCRETE)
        return cls(*as_traces(frames, t, grid, sigma))

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        sigma: Any = None,
        columns: Mapping[str, str | None] | Sequence[str | None] | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
        skiprows: int = 0,
        t_start: float | None = None,
        t_step: float | None = None,
        t_zero: float | None = None,
    ) -> Self:
        """Read a text table, an `.xlsx` workbook, an `.npz` file or NetCDF.

        A long table has the columns `t`, `x` and `u`, and perhaps `y`, `z` and `sigma`; its times
        and probes get sorted. A wide one has `t` and a column for each probe, headed `0.5`,
        `x=0.5` or `x=0.5 y=1`.

        Args:
            path: The file. Its format is told from its contents.
            sigma: The noise, in place of any that the file gives.
            columns: New names for headings, such as `{"Zeit": "t", "A": "x=0.5"}`, or a list of
                names that stands for all the lines above the numbers. None drops a column.
            decimal: `"."` or `","`, needed only if the file leaves a number like 1,234 in doubt.
            sheet: A sheet's name, or its index from 0, needed only if several hold tables.
            skiprows: How many lines to pass over at the top, blank ones included.
            t_start: The time of sample 0, with `t_step`. The default is 0.
            t_step: The interval between samples, if the table has no times or only numbers its
                samples in the column `t`.
            t_zero: The table's time at which the run began. It is taken off every time, and
                earlier rows are left out.

        Raises:
            ValueError: If the file is ambiguous, damaged or too large. The message names the
                file, the line and the cause.
        """
        from logkg_jax.tables.read import read_traces

        traces = read_traces(
            path,
            sigma=sigma,
            columns=columns,
            decimal=decimal,
            sheet=sheet,
            skiprows=skiprows,
            times=(t_start, t_step, t_zero),
        )
        return cls(traces.t, traces.x, traces.u, traces.sigma)

    @property
    def present(self) -> np.ndarray:
        """Where `u` has no gap."""
        return ~np.isnan(self.u)

    @property
    def axes(self) -> tuple[np.ndarray, ...] | None:
        """The positions along each axis, if the probes form a lattice as a snapshot's do."""
        return lattice_axes(self.x)

    def as_frames(self, values: Any = None) -> np.ndarray:
        """`u`, or like `values` such as a fit's residuals, with an axis for each of `axes`."""
        if (axes := self.axes) is None:
            raise ValueError("The probes do not form a lattice, so their values make no frames.")
        values = np.asarray(self.u if values is None else values)
        if values.shape != self.u.shape:
            raise ValueError(
                f"values must have u's shape {self.u.shape}, but had shape {values.shape}."
            )
        return values.reshape(len(self.t), *map(len, axes))

    def __repr__(self) -> str:
        return (
            f"Observations({len(self.t)} times from {self.t.min():g} to {self.t.max():g}, "
            f"{len(self.x)} probes, {self.u.dtype}, {(~self.present).sum()} gaps)"
        )


def _checked_sigma(given: Any, targets: list[Dimension], present: np.ndarray) -> np.ndarray:
    labelled = Labelled.of("sigma", given, real=True, gaps=True).arranged(targets)
    labelled.require_coordinates(targets)
    sigma = np.asarray(labelled.values)
    try:
        used = np.broadcast_to(sigma, present.shape)[present]
    except ValueError:
        raise ValueError(
            f"sigma must broadcast to u's shape {present.shape}, but had shape {sigma.shape}."
        ) from None
    if not (used > 0).all():
        raise ValueError(must_be("sigma", "positive", used[~(used > 0)][0]))
    return sigma
