"""Which of a run's frames each frame of a movie stands for.

Every nth frame will do while the field is slow. One that swings faster than the movie would seem
to swing slowly, so a frame then shows all that happens between its two neighbours.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from logkg_jax.plotting.blending import blend, gaussian_weights
from logkg_jax.plotting.blocks import Rows, blocks
from logkg_jax.plotting.colours import Colours
from logkg_jax.plotting.fields import Cut
from logkg_jax.plotting.marks import heights
from logkg_jax.plotting.quantity import Quantity, extent

# A swing counts from this share of the range that is shown.
_VISIBLE = 0.03

# This many quick swings at one place are an oscillation. Fewer cannot make a false period.
_SWINGS = 4


@dataclasses.dataclass(frozen=True)
class Exposure:
    """Every `stride`-th frame of a cut, or if they are `long`, the frames around those too."""

    cut: Cut
    stride: int
    long: bool

    @classmethod
    def suiting(cls, cuts: Sequence[Cut], stride: int, quantity: Quantity) -> list["Exposure"]:
        """One for each cut: long ones if every `stride`-th frame would alias `quantity` in any."""
        # A phase jumps where it wraps, and turns as fast as the real part swings.
        part = Quantity("real", "") if quantity.part == "phase" else quantity
        long = False
        if stride > 1:
            low, high = extent(*(part.of(cut.extremes[cut.frames.typical]) for cut in cuts))
            # Round-off in a steady field is no swing.
            size = max(_VISIBLE * (high - low), 1e-6 * max(-low, high))
            long = any(_swings_within(cut.values, part.of, stride, size) for cut in cuts)
        return [cls(cut, stride, long) for cut in cuts]

    def rows(self, frame: int) -> tuple[int, int]:
        """The first and the last of the cut's frames that a movie's frame shows."""
        row, reach = frame * self.stride, self.stride if self.long else 0
        return max(row - reach, 0), min(row + reach, len(self.cut.frames) - 1)

    def snapshot(self, frame: int) -> np.ndarray:
        """The values at the frame's own time."""
        return self.cut.values[frame * self.stride]

    def band(self, frame: int, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value at each node of a line."""
        values, (first, last) = self.cut.values, self.rows(frame)
        low = high = np.full(values.shape[1], np.nan)
        for block in blocks(values, first, last + 1):
            shown = heights(values[block], quantity)
            low, high = np.fmin(low, np.fmin.reduce(shown)), np.fmax(high, np.fmax.reduce(shown))
        return low, high

    def blur(self, frame: int, colours: Colours) -> np.ndarray:
        """The blended colours of a plane."""
        values = self.cut.values
        edges = (np.arange(len(values) + 1) - 0.5) / self.stride
        in_time = gaussian_weights(edges, np.array([frame]))
        unmixed = sparse.eye_array(values.shape[1], dtype=np.float32).tocsc()
        return blend(values, colours.rgba, in_time, unmixed)[0]


def _swings_within(
    values: Rows, part: Callable[[np.ndarray], np.ndarray], stride: int, size: float
) -> bool:
    """Whether some node keeps swinging by over `size`, in fewer than `stride` rows each way."""
    # At each node: the way it last went, the furthest that it got and when, and its last turn.
    furthest = part(values[0]).ravel()
    direction, reached = np.ones_like(furthest), np.zeros(furthest.shape, int)
    turned, quick = np.full(furthest.shape, -stride), np.zeros(furthest.shape, int)
    for block in blocks(values):
        for row, now in enumerate(part(values[block]), block.start):
            gain = direction * (now.ravel() - furthest)
            if (turns := gain < -size).any():
                # The start of the run is no turn.
                is_turn = turns & (reached > 0)
                quick += is_turn & (reached - turned < stride)
                if quick.max() >= _SWINGS:
                    return True
                turned[is_turn] = reached[is_turn]
                direction[turns] *= -1
            further = turns | (gain > 0)
            np.copyto(furthest, now.ravel(), where=further)
            np.copyto(reached, row, where=further)
    return False
