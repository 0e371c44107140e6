"""What the probes saw, and for a fit, the model and the residuals."""

import dataclasses
from typing import Any

import numpy as np

from logkg_jax.base.arguments import must_be
from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.result import FitResult
from logkg_jax.plotting.labels import number
from logkg_jax.plotting.quantity import CARTESIAN, Quantity, quantities


@dataclasses.dataclass(frozen=True)
class Waveforms:
    """Arrays of shape (times, probes), in order of time. `numbers` are the probes' indices."""

    t: np.ndarray
    x: np.ndarray
    numbers: np.ndarray
    data: np.ndarray
    sigma: np.ndarray | None
    residuals: np.ndarray | None

    @classmethod
    def of(cls, result: Observations | FitResult, probes: Any) -> "Waveforms":
        """The chosen probes, which in one dimension are put in order of position."""
        seen = result.observations if isinstance(result, FitResult) else result
        x = seen.x.reshape(len(seen.x), -1)
        chosen = _checked_probes(probes, len(x))
        if x.shape[1] == 1:
            chosen = chosen[np.argsort(x[chosen, 0], kind="stable")]
        order = np.argsort(seen.t, kind="stable")
        index = np.ix_(order, chosen)
        sigma = None if seen.sigma is None else np.broadcast_to(seen.sigma, seen.u.shape)[index]
        residuals = np.asarray(result.residuals)[index] if isinstance(result, FitResult) else None
        return cls(seen.t[order], x[chosen], chosen, seen.u[index], sigma, residuals)

    @property
    def model(self) -> np.ndarray | None:
        """Known only where there are data, but without a run of the solver."""
        return None if self.residuals is None else self.data - self.residuals

    @property
    def misfit(self) -> tuple[np.ndarray, str]:
        """The residuals, in units of σ if that is known, and their name."""
        assert self.residuals is not None
        if self.sigma is None:
            return self.residuals, "residual"
        weights = 1 / np.where(self.sigma > 0, self.sigma, np.nan)
        return self.residuals * weights, r"residual / $\sigma$"

    @property
    def position_name(self) -> str:
        """What `positions` give."""
        return ("$x$", "$(x, y)$", "$(x, y, z)$")[self.x.shape[1] - 1]

    @property
    def positions(self) -> list[str]:
        """Each probe's position, as text."""
        texts = [", ".join(number(round(value, 12), 3) for value in each) for each in self.x]
        return texts if self.x.shape[1] == 1 else [f"({text})" for text in texts]


def alarm(result: Observations | FitResult) -> str:
    """A warning for a fit that is not at a minimum."""
    failed = isinstance(result, FitResult) and not result.converged
    return "The fit did not converge" if failed else ""


def _checked_probes(probes: Any, count: int) -> np.ndarray:
    try:
        chosen = np.arange(count)[slice(None) if probes is None else probes]
    except (IndexError, TypeError, ValueError):
        chosen = np.array([])
    if not chosen.size:
        raise ValueError(must_be("probes", f"indices below {count}, or a slice", probes))
    return np.ravel(chosen)


def misfit_parts(waves: Waveforms, parts: list[Quantity]) -> list[Quantity]:
    """What to draw of the residuals. Their phase would say nothing of the misfit of a phase."""
    names = [each.part if each.part in CARTESIAN else "modulus" for each in parts]
    misfit, name = waves.misfit
    return quantities(name, misfit, names, ())
