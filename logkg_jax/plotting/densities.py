"""The densities that a picture can show in place of a field."""

import types
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from logkg_jax.base.modes import entry_point
from logkg_jax.diagnostics.densities import Density, charge_density, energy_density, values_of
from logkg_jax.diagnostics.frames import frames_at
from logkg_jax.model.problem import Problem
from logkg_jax.plotting.axes import escape
from logkg_jax.plotting.values import RowArray, read_rows
from logkg_jax.schemes.scale_factor import scaled
from logkg_jax.schemes.state import State
from logkg_jax.stepping.solution import Solution


def _comoving(density: Density) -> Density:
    def times_volume(problem: Problem, state: State) -> Array:
        return scaled(problem, state.t, 3, density(problem, state))

    return times_volume


DENSITIES: dict[str, tuple[str, Density]] = {
    "charge": ("charge density", charge_density),
    "energy": ("energy density", energy_density),
    "comoving_charge": ("$a^3$ × charge density", _comoving(charge_density)),
    "comoving_energy": ("$a^3$ × energy density", _comoving(energy_density)),
}


def density_of_frames(result: Solution | Problem, density: Density | str) -> tuple[str, RowArray]:
    """Its label, and its values in each frame. Many frames are worked out only as they are read."""
    if isinstance(density, str):
        label, density = DENSITIES[density]
    else:
        name = getattr(density, "__name__", "")
        label = escape(name.replace("_", " ")) if name.isidentifier() else "density"
    frames: Any = result
    if isinstance(result, Problem):
        u, v = (np.asarray(field)[None] for field in result.initial_fields())
        problem, frames = result, types.SimpleNamespace(t=np.zeros(1), u=u, v=v)
    else:
        problem = result.problem

    @entry_point
    @jax.jit
    def of_frame(frame: dict[str, Any]) -> Array:
        state: Any = types.SimpleNamespace(**frame)
        values = values_of(density, problem, state)
        if values.shape != problem.grid.shape:
            raise ValueError(
                f"A picture shows one field, but the density has the shape {values.shape}. Pick "
                "an entry, as in lambda problem, state: momentum_density(problem, state)[0]."
            )
        return values

    def read(rows: np.ndarray) -> np.ndarray:
        return np.stack([of_frame(frames_at(frames, int(row))) for row in rows])

    return label, read_rows(read, np.arange(len(frames.t)))
