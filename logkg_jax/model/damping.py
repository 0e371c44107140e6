"""Damping, and the absorbing layer."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from logkg_jax.base.arguments import choice, must_be, numbers, one_or_nan, positive_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.model.sampling import on_grid
from logkg_jax.space.grid import Grid

# An absorbing layer's default share of each axis, and the power of the depth by which it rises.
_DEFAULT_SHARE = 0.2
_POWER = 2
_SIDES = ("x-", "x+", "y-", "y+", "z-", "z+", "r+")


class AbsorbingLayer(eqx.Module):
    """A `damping` that rises smoothly from zero towards the edges of the grid.

    Args:
        width: The layer's thickness, or one per axis, with 0 for none. The default is a fifth of
            each axis. It should hold about two of the longest wavelengths to be absorbed.
        strength: A wave at the speed of light that crosses the layer twice keeps exp(−strength) of
            its energy. A stronger layer lets less through, but reflects more of the long waves.
        sides: Which ends absorb, as in `("x+", "y-")`, where + is the upper end. The default is
            all of them. A radial grid has only the outer one, `"r+"`.
    """

    width: Numeric | None
    strength: Numeric
    sides: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        width: Any = None,
        *,
        strength: Scalar = 12.0,
        sides: str | Sequence[str] | None = None,
    ) -> None:
        self.width = None if width is None else numbers("width", width, real=True)
        self.strength = positive_number("strength", strength, or_zero=True)
        self.sides = None if sides is None else _checked_sides(sides)

    def sample(self, grid: Grid) -> Numeric:
        """γ at the nodes."""
        xp = namespace(self, grid)
        lengths = xp.asarray(grid.lengths)
        given = _DEFAULT_SHARE * lengths if self.width is None else self.width
        if given.shape not in ((), (grid.ndim,)):
            raise ValueError(must_be("width", f"a number, or {grid.ndim} of them", given.tolist()))
        widths = xp.broadcast_to(given, (grid.ndim,))
        ends = self._ends(grid)
        widest = lengths / np.array([max(len(each), 1) for each in ends])
        room = "half the box" if all(len(each) == 2 for each in ends) else "the room for a layer"
        is_unused = np.array([not each for each in ends])
        fits = one_or_nan(
            ((widths >= 0) & ((widths <= widest) | is_unused)).all(),
            lambda: must_be("width", f"between 0 and {room}, {widest}", given.tolist()),
        )
        total = xp.zeros(grid.shape)
        for x, (a, b), width, signs in zip(grid.coords, grid.bounds, widths, ends, strict=True):
            if not signs:
                continue
            thickness, offset = xp.where(width > 0, width, 1), x - (a + b) / 2
            outwards = abs(offset) if len(signs) == 2 else signs[0] * offset
            depth = xp.maximum(outwards - ((b - a) / 2 - width), 0) / thickness
            total = total + self.strength * (_POWER + 1) / (2 * thickness) * depth**_POWER
        return fits * total

    def _ends(self, grid: Grid) -> list[list[int]]:
        """For each axis, the signs of the ends that absorb."""
        own = [side for side in _SIDES if side[0] in grid.axes]
        for side in self.sides or ():
            if side not in own:
                raise ValueError(must_be("sides", f"among {own} on {grid.description}", side))
        sides, signs = self.sides or own, {"-": -1, "+": 1}
        return [
            [signs[end] for name, end in map(tuple, sides) if name == axis] for axis in grid.axes
        ]


def _checked_sides(sides: Any) -> tuple[str, ...]:
    names = [sides] if isinstance(sides, str) else sides
    if not isinstance(names, list | tuple | set | frozenset):
        raise TypeError(must_be("sides", 'names of ends, such as ("x+", "y-")', sides))
    if not names:
        raise ValueError("sides must name at least one end. For no layer, leave out the damping.")
    return tuple(sorted({choice("each of sides", name, _SIDES) for name in names}))


def damping_on_grid(damping: Any, grid: Grid) -> Numeric:
    """γ as a number or an array, from whatever `Problem` takes."""
    if isinstance(damping, AbsorbingLayer):
        return damping.sample(grid)
    gamma = on_grid("damping", damping, grid, real=True)
    if not is_traced(gamma) and np.min(gamma) < 0:
        raise ValueError(must_be("damping", "zero or positive everywhere", np.min(gamma)))
    return gamma
