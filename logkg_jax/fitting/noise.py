"""Whether residuals look like noise.

Independent noise has the same power in every band of frequencies, along time and along the probes.
What a wrong model leaves is gathered in a few bands, or resembles the model's own prediction.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import scipy

from logkg_jax.fitting.setup import Setup

# A fit is refused for what noise would do less often than the first of these, and its errors are
# widened for what it would do less often than the second.
IMPOSSIBLE, UNLIKELY = 1e-5, 1e-3
# However many data prove it, noise up to this many times the expected variance is still noise.
TOLERATED = 2.0


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """The residuals' sums of squares in some subspaces, most of them bands of frequencies.

    Attributes:
        powers: Each subspace's sum.
        counts: Its dimension.
        trials: What its probability is multiplied by, for being one among many.
        total: The sum that noise would give in all: the residuals' own, or σ's if that is more.
        dof: The degrees of freedom of that.
        evenness: The share of the values that carry the noise: 1 if it is Gaussian and of one size.
    """

    powers: np.ndarray
    counts: np.ndarray
    trials: np.ndarray
    total: float
    dof: float
    evenness: float

    @classmethod
    def of(
        cls, residuals: np.ndarray, in_use: np.ndarray, setup: Setup, dof: float, least: float
    ) -> Self:
        """For the data's residuals, whose noise has at least the variance `least`."""
        along_time, along_probes = [], []
        tables = setup.parts(np.where(in_use, residuals, np.nan))
        for table, experiment in zip(tables, setup.experiments, strict=True):
            t, x = experiment.observations.t, experiment.observations.x
            table = table[:, np.argsort(t, kind="stable")]
            table = table[:, :, np.lexsort(x.reshape(len(x), -1).T)]
            along_time.append(np.concatenate(table.swapaxes(1, 2)))
            along_probes.append(np.concatenate(table))
        bands = [*_bands(along_time), *_bands(along_probes)]
        if setup.noise_is_known and len(tables) > 1:
            # One wrong experiment would be lost among many right ones.
            bands += [band for each in (*along_time, *along_probes) for band in _bands([each])]
        powers, counts = np.concatenate([np.empty((2, 0)), *bands], axis=1)
        squares = residuals[in_use] ** 2
        kurtosis = np.mean((squares / squares.mean()) ** 2) if squares.any() else 0
        trials = np.full(len(powers), 2.0 * len(powers))
        total = max(squares.sum(), least * dof)
        return cls(powers, counts, trials, total, dof, 3 / max(kurtosis, 3))

    def including(self, power: float, count: float, *, trials: float) -> Self:
        """With one more subspace."""
        return dataclasses.replace(
            self,
            powers=np.append(self.powers, power),
            counts=np.append(self.counts, count),
            trials=np.append(self.trials, trials),
        )

    def has_pattern(self, chance: float, allowance: float = 0.0) -> bool:
        """Whether some subspace holds too much, beyond a pattern of the norm `allowance`."""
        return self.peak(chance, allowance) > TOLERATED * self.total / self.dof

    def peak(self, chance: float, allowance: float = 0.0) -> float:
        """The largest variance that noise would give its subspace with less than this chance."""
        powers = np.clip(self.powers - allowance**2, 0, self.total)
        inside, outside = self.counts, self.dof - self.counts
        # Noise gives a subspace a share of the total that follows a beta distribution. It is NaN
        # for one that leaves no degrees of freedom outside.
        half = self.evenness / 2
        tails = scipy.special.betaincc(half * inside, half * outside, powers / self.total)
        chances = self.trials * tails
        return float(np.max(powers / self.counts, where=chances < chance, initial=0))


def exceeds_sigma(chi2: float, dof: float, chance: float) -> bool:
    """Whether noise of the stated size would reach this χ² with less than this chance."""
    return bool(chi2 > scipy.special.chdtri(dof, chance))


def _bands(tables: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """The powers and counts of 2, 4, 8, … equal bands, summed over the rows of all `tables`.

    The cosine transform leaves independent noise as it is, however the values are spaced.
    """
    squares, frequencies, numbers, longest = [], [], [], 0
    for table in tables:
        lengths = np.sum(~np.isnan(table), axis=1)
        for length in np.unique(lengths[lengths > 0]).tolist():
            rows = table[lengths == length]
            rows = rows[~np.isnan(rows)].reshape(-1, length)
            squares.append(np.sum(scipy.fft.dct(rows, norm="ortho") ** 2, axis=0))
            frequencies.append((np.arange(length) + 0.5) / length)
            numbers.append(np.full(length, len(rows)))
            longest = max(longest, length)
    for level in range(1, longest.bit_length()):
        band = (np.concatenate(frequencies) * 2**level).astype(int)
        powers, counts = (np.bincount(band, np.concatenate(x)) for x in (squares, numbers))
        yield np.stack([powers, counts])[:, counts > 0]
