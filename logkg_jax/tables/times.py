"""From what a table says of time to the times of a run."""

from typing import Any, NamedTuple

import numpy as np

from logkg_jax.base.arguments import positive_number, real_number
from logkg_jax.tables.refusals import Refusal, refuse_any

GIVE_STEP = "t_start=..., t_step=..."


class Timing(NamedTuple):
    """The arguments `t_start`, `t_step` and `t_zero`."""

    start: float | None
    step: float | None
    zero: float | None

    @classmethod
    def checked(cls, start: Any, step: Any, zero: Any) -> "Timing":
        if start is not None and step is None:
            raise ValueError("t_start needs t_step. To shift a column of times, give t_zero.")
        return cls(
            None if start is None else float(real_number("t_start", start)),
            None if step is None else float(positive_number("t_step", step)),
            None if zero is None else float(real_number("t_zero", zero)),
        )

    @property
    def is_counted(self) -> bool:
        """Whether the times come from counting samples."""
        return self.step is not None

    def check_column(self, t: np.ndarray) -> None:
        """Refuse a step for a column that holds times already."""
        if self.is_counted and not are_sample_numbers(t[np.isfinite(t)].real):
            raise Refusal(
                "t_step needs sample numbers such as 0, 1, 2, … in the column t, but it holds "
                "others. Leave out t_start and t_step, or drop that column."
            )

    def of_run(self, t: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
        """The run's times for a table's. Only `t_zero` leaves any of them negative."""
        size = abs(self.start or 0)
        if self.step is not None:
            t = (self.start or 0) + self.step * t
        t = t - (self.zero or 0)
        # The sample at the run's start must not be lost to rounding.
        t[abs(t) <= 4 * np.finfo(float).eps * max(size, abs(self.zero or 0))] = 0
        if self.zero is None:
            cause = (
                "t is negative, but runs begin at 0. Pass t_zero=0 to leave out the earlier rows, "
                f"or the time at which the run began, such as t_zero={float(t.min(initial=0))!r}."
            )
            refuse_any(t < 0, cause, lines)
        elif t.size and t.max() < 0:
            raise Refusal(f"t_zero is {self.zero:g}, but its times end at {t.max() + self.zero:g}.")
        return t


def are_sample_numbers(t: np.ndarray) -> bool:
    """Whether these are whole numbers that rise by one, perhaps with some missing."""
    steps = np.diff(np.unique(t))
    return bool((t == np.round(t)).all() and (not steps.size or steps.min() == 1))


def row_numbers(lines: np.ndarray, is_filled: np.ndarray) -> np.ndarray:
    """The sample number of each row of a table with no times."""
    last = np.flatnonzero(is_filled)[-1]
    steps = np.diff(lines[: last + 1])
    cause = (
        "the line above could be a missed sample, which would shift the later times. "
        "Write nan for its values, or delete it."
    )
    refuse_any(steps > steps.min(initial=lines[-1]), cause, lines[1:])
    return np.arange(len(lines), dtype=float)
