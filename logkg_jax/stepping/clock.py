"""The steps of a run and their times."""

import math
from typing import Any

import equinox as eqx
import numpy as np

from logkg_jax.base.arguments import integer, must_be, positive_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.base.precision import ulp

# Steps are counted in int32, which JAX has whatever its settings.
MAX_STEPS = 2**31 - 2


class Clock(eqx.Module):
    """The steps `first` to `last` of length `dt`, counted from t = 0."""

    dt: Numeric
    t_start: Numeric
    t_final: Numeric
    first: int = eqx.field(static=True)
    last: int = eqx.field(static=True)

    @classmethod
    def from_two(cls, t_final: Scalar | None, dt: Scalar | None, steps: int | None) -> "Clock":
        """The clock of a run from t = 0, given any two of the three."""
        given = {"t_final": t_final, "dt": dt, "steps": steps}
        names = [name for name, value in given.items() if value is not None]
        if len(names) != 2:
            raise ValueError(
                f"Give two of t_final, dt and steps, but got {', '.join(names) or 'none'}."
            )
        zero = positive_number("t", 0, or_zero=True)
        if dt is None:
            end, count = positive_number("t_final", t_final), _step_count(steps, at_least=1)
            return cls(end / count, zero, end, 0, count)
        length = positive_number("dt", dt)
        if t_final is None:
            count = _step_count(steps, at_least=0)
            return cls(length, zero, count * length, 0, count)
        end = positive_number("t_final", t_final, or_zero=True)
        count = _whole_steps(end, length, tolerance(t_final, dt), dt_is_free=True)
        if abs(count * length - end) > tolerance() * end:
            length = end / count  # One of the two came in single precision.
        return cls(length, zero, end, 0, count)

    @classmethod
    def of_no_steps(cls, dt: Numeric) -> "Clock":
        """A clock that tells only `dt`."""
        return cls(dt, np.zeros(()), np.zeros(()), 0, 0)

    def continued(self, t_final: Scalar | None, steps: int | None) -> "Clock":
        """The clock that goes on from here to the time `t_final`, or for `steps` more steps."""
        if (t_final is None) == (steps is None):
            raise ValueError("Give one of t_final and steps: a resumed run keeps its dt.")
        if steps is not None:
            last = _step_count(self.last + _step_count(steps, at_least=0), at_least=0)
            end = last * self.dt
        else:
            end = positive_number("t_final", t_final, or_zero=True)
            if is_traced(end, self.dt):
                raise ValueError(
                    "To resume with a traced t_final, or a solution that is an argument of jit or "
                    "vmap, give steps, the number of further steps, in place of t_final."
                )
            last = _whole_steps(end, self.dt, tolerance(t_final, self.dt), dt_is_free=False)
            if last < self.last:
                earliest = f"an absolute time, no earlier than {float(self.t_final)!r}"
                raise ValueError(must_be("t_final", earliest, end))
        end = self.t_final if last == self.last else end
        return Clock(self.dt, self.t_final, end, self.last, last)

    def cut_short(self, last: int) -> "Clock":
        """This clock, stopped at an earlier step."""
        return Clock(self.dt, self.t_start, self.times(np.array(last))[()], self.first, last)

    @property
    def steps(self) -> int:
        """How many steps the run takes."""
        return self.last - self.first

    def times(self, steps: np.ndarray) -> Numeric:
        """The times of these steps. None is a running sum, and the two ends are exact."""
        xp = namespace(self)
        times = xp.where(steps == self.first, self.t_start, xp.asarray(steps) * self.dt)
        return xp.where(steps == self.last, self.t_final, times)


def tolerance(*given: Any) -> float:
    """The relative difference below which two times are the same, in the precision given."""
    dtypes = [np.dtype(getattr(value, "dtype", np.float64)) for value in given]
    single = any(dtype.kind == "f" and dtype.itemsize < 8 for dtype in dtypes)
    return 2 * ulp(np.float32) if single else 16 * ulp(np.float64)


def _step_count(steps: Any, *, at_least: int) -> int:
    count = integer("steps", steps, at_least=at_least)
    if count > MAX_STEPS:
        raise ValueError(must_be("steps", f"at most {MAX_STEPS}", count))
    return count


def _whole_steps(t_final: Numeric, dt: Numeric, slack: float, *, dt_is_free: bool) -> int:
    if is_traced(t_final, dt):
        raise ValueError(
            "The number of steps must be known while tracing. "
            "With a traced dt or t_final, give steps in place of the other."
        )
    end, length = float(t_final), float(dt)
    ratio = end / length
    if ratio > MAX_STEPS:
        raise ValueError(must_be("t_final / dt", f"at most {MAX_STEPS} steps", ratio))
    if abs(ratio - round(ratio)) <= slack * ratio:
        return round(ratio)
    counts = sorted({max(math.floor(ratio), 1), math.ceil(ratio)})
    name = "dt" if dt_is_free else "t_final"
    nearest = [f"{end / n if dt_is_free else length * n!r} ({n} steps)" for n in counts]
    raise ValueError(
        f"dt must divide t_final, but {end!r} / {length!r} is {ratio!r} steps. "
        f"The nearest {name} that does is {' or '.join(nearest)}."
    )
