"""`stability`, and its result."""

import equinox as eqx
import jax
import numpy as np

from logkg_jax.base.arguments import check_type, integer, must_be
from logkg_jax.base.arrays import Numeric, is_traced
from logkg_jax.base.errors import SolverError
from logkg_jax.base.modes import entry_point
from logkg_jax.base.results import Drawable, as_html, as_text, brief
from logkg_jax.solitons.ball import Ball, BallFamily
from logkg_jax.solitons.find import checked_equation
from logkg_jax.solitons.modes import find_spectrum
from logkg_jax.solitons.pencil import Sector
from logkg_jax.solitons.states import Mode, placement

# The summary shows no more frequencies.
_MOST_SHOWN = 8


class Stability(eqx.Module, Drawable):
    """The modes of a ball with one angular number. It is a pytree.

    Attributes:
        ball: The ball.
        l: The angular number.
        frequencies: Ω of δu ∝ exp(iΩt), in the rotating frame. First come the modes that grow, with
            Im Ω < 0, from the fastest on; then their decaying partners; and then the bound modes,
            by |Ω|. There are at most 40. A traced call always has 40, with NaN in the spare places.
        growth_rate: The largest −Im Ω, which is 0 for a stable ball.
    """

    ball: Ball
    frequencies: Numeric
    growth_rate: Numeric
    _values: Numeric
    _decay: Numeric
    l: int = eqx.field(static=True)  # noqa: E741

    @property
    def modes(self) -> tuple[Mode, ...]:
        """A `Mode` for each frequency, as in `ball.state() + 1e-4 * modes[0]`."""
        radial, at_origin = self.ball.require_one().radial, placement(0.0, 0.0, 0.0)
        return tuple(
            Mode(radial=radial, **at_origin, frequency=z, values=values, decay=decay, l=self.l)
            for z, values, decay in zip(self.frequencies, self._values, self._decay, strict=True)
        )

    def summary_rows(self) -> list[tuple[str, str]]:
        """Each part with its label."""
        rate, frequencies = brief(self.growth_rate), brief(self.frequencies)
        if not is_traced(self) and not np.ndim(self.growth_rate):
            rate, own = f"{self.growth_rate:.6g}", np.asarray(self.frequencies)
            texts = [*map(_complex, own[np.isfinite(own)])] or ["none"]
            more = f", … ({len(texts)} in all)" if len(texts) > _MOST_SHOWN else ""
            frequencies = ", ".join(texts[:_MOST_SHOWN]) + more
        ball = [("equation", repr(self.ball.equation)), ("state", self.ball.radial.description)]
        return [*ball, ("l", str(self.l)), ("growth_rate", rate), ("frequencies", frequencies)]

    def __repr__(self) -> str:
        return as_text("Stability", self.summary_rows())

    def _repr_html_(self) -> str:
        return as_html("Stability", self.summary_rows())


@entry_point
def stability(ball: Ball, l: int = 0) -> Stability:  # noqa: E741
    """The small vibrations of a ball in empty space: those that grow, and those that are bound.

    The symmetries give Ω = 0 exactly. The results are differentiable by whatever the ball is. Where
    a bare call raises an error, one under `jit`, `vmap` or `grad` gives NaN.

    Args:
        ball: What `find_qball` returned for one frequency.
        l: The angular number. In one dimension it is 0 for even modes and 1 for odd ones. In two,
            −l has the frequencies of l with the other sign.
    """
    if isinstance(ball, BallFamily):
        raise TypeError("ball must be one ball, but was a family. Take each of its balls in turn.")
    check_type("ball", ball, Ball, "a ball from find_qball")
    angular = integer("l", l, at_least=-(2**31) if ball.dim == 2 else 0)
    if ball.dim == 1 and angular > 1:
        raise ValueError(must_be("l", "0 (even) or 1 (odd) in one dimension", angular))
    if not is_traced(ball) and not ball.require_one().ok:
        raise ValueError("ball is NaN, since the traced search for it failed.")

    radial = ball.require_one().radial
    found = find_spectrum(checked_equation(ball.equation), radial, Sector(angular, ball.winding))
    if is_traced(found):
        return Stability(
            ball, found.frequencies, found.growth_rate, found.values, found.decay, angular
        )
    *modes, rate = jax.device_get(found)
    if np.isnan(rate):
        count = len(ball.radial.edges) - 1
        raise SolverError(
            f"The ball's {count} elements do not resolve a growing mode with l = {angular}. Find "
            f"it again with elements={2 * count}, and in float64."
        )
    frequencies, values, decay = (x[np.isfinite(modes[0])] for x in modes)
    return Stability(ball, frequencies, rate[()], values, decay, angular)


def _complex(z: complex) -> str:
    real, imaginary = f"{z.real:.6g}", f"{z.imag:+.6g}i"
    if not z.imag:
        return real
    return imaginary if abs(z.real) < 1e-6 * abs(z.imag) else real + imaginary
