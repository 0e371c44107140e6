"""The real numbers to draw of values that may be complex."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from logkg_jax.plotting.options import choices

PARTS: dict[str, Any] = {"real": np.real, "imag": np.imag, "modulus": np.abs, "phase": np.angle}
POLAR, CARTESIAN = ("modulus", "phase"), ("real", "imag")

PHASE_TICKS = np.pi * np.array([-1, -0.5, 0, 0.5, 1])
PHASE_LABELS = [r"$-\pi$", r"$-\pi/2$", "$0$", r"$\pi/2$", r"$\pi$"]


@dataclasses.dataclass(frozen=True)
class Quantity:
    """One part of some values, and what to call it."""

    part: str
    label: str

    def of(self, values: Any) -> np.ndarray:
        """That part of `values`, with NaN for whatever is not finite."""
        return np.where(np.isfinite(values), PARTS[self.part](values), np.nan).astype(float)


def quantities(symbol: str, values: Any, part: Any, default: Sequence[str]) -> list[Quantity]:
    """The parts that the user chose; otherwise `default` if the values are complex."""
    is_complex = np.iscomplexobj(values)
    labels = {
        "real": f"Re {symbol}" if is_complex else symbol,
        "imag": f"Im {symbol}",
        "modulus": f"$|{symbol[1:-1]}|$" if symbol.startswith("$") else f"|{symbol}|",
        "phase": f"arg {symbol}",
    }
    parts = choices("part", part, PARTS, default if is_complex else ["real"])
    return [Quantity(each, labels[each]) for each in parts]


def extent(*arrays: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest finite value, or zeros if there is none."""
    kept = [finite for array in arrays if (finite := array[np.isfinite(array)]).size]
    return float(min(map(np.min, kept), default=0)), float(max(map(np.max, kept), default=0))
