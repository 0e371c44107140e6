"""The solitary wave of the paper's Example 1."""

from typing import Any

from logkg_jax.base.arguments import numbers, real_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.exact.state import ExactState
from logkg_jax.model.equation import LogKG


class TravellingGausson(ExactState):
    """u = A exp(−λ (k·x − ct)² / (2 (c² − |k|²))), with A² = exp(1 − m²/λ).

    It is localised, and so allowed, when λ (c² − |k|²) > 0.

    Args:
        c: The frequency; the wave moves at the speed c/|k|.
        k: The wave vector: one number per axis, or a single one along the first axis.
        center: Where the crest is at t = 0, given in the same way.
    """

    c: Numeric
    k: Numeric
    center: Numeric

    def __init__(self, c: Scalar, k: Any, *, center: Any = 0.0) -> None:
        self.c = real_number("c", c)
        self.k = numbers("k", k, real=True)
        self.center = numbers("center", center, real=True)

    def evaluate(
        self, equation: LogKG, coords: tuple[Numeric, ...], t: Numeric
    ) -> tuple[Numeric, Numeric]:
        lam, m2 = equation.lam, equation.m2
        xp = namespace(self, lam, m2, coords, t)
        k = _vector("k", self.k, len(coords))
        center = _vector("center", self.center, len(coords))
        interval = self.c**2 - sum(k_i**2 for k_i in k)
        localised = lam * interval > 0
        if not is_traced(localised) and not localised:
            raise ValueError(
                "A TravellingGausson exists only for lam * (c² − |k|²) > 0, "
                f"but lam was {lam:g} and c² − |k|² was {interval:g}."
            )
        sharpness = lam / interval * xp.where(localised, 1.0, xp.nan)
        phase = sum(k_i * (x - x0) for k_i, x, x0 in zip(k, coords, center, strict=True))
        phase = phase - self.c * t
        u = xp.exp((1 - m2 / lam - sharpness * phase**2) / 2)
        return u, self.c * sharpness * phase * u


def _vector(name: str, value: Any, ndim: int) -> list[Any]:
    if value.shape not in ((), (ndim,)):
        raise ValueError(
            f"{name} must be a number, or one for each of the grid's {ndim} axes, "
            f"but had shape {value.shape}."
        )
    return list(value) if value.ndim else [value] + [0.0] * (ndim - 1)
