"""The schemes in plain NumPy, on a box of side 2π that is periodic. It shares no solver code."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The eigenvalue of −h² Δ_h for a wave whose phase steps by θ from node to node.
_SYMBOLS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "fd2": lambda theta: 2 - 2 * np.cos(theta),
    "fd4": lambda theta: (15 - 16 * np.cos(theta) + np.cos(2 * theta)) / 6,
    "spectral": np.square,
}
_ITERATIONS = 20
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Reference(NamedTuple):
    """u_tt = Δ_h u − (1 + λ ln(ε² + |u|²)) u, for steps so short that plain iteration converges."""

    lam: float
    eps: float
    laplacian: str
    dt: float

    def run(self, scheme: str, u: np.ndarray, v: np.ndarray, steps: int) -> np.ndarray:
        """u after so many steps of a scheme of order 2."""
        if scheme in ("CNFD", "SIEFD"):
            before, u = u, u + self.dt * v + self.dt**2 / 2 * self._force(u)
            for _ in range(steps - 1):
                before, u = u, self._next_level(before, u, is_semi_implicit=scheme == "SIEFD")
            return u
        step = {
            "Leapfrog": self._leapfrog,
            "DiscreteGradient": self._discrete_gradient,
            "Trigonometric": self._trigonometric,
        }[scheme]
        for _ in range(steps):
            u, v = step(u, v)
        return u

    def converged(self, u: np.ndarray, v: np.ndarray, steps: int) -> np.ndarray:
        """u at that time in the limit of short steps, by Richardson's extrapolation."""
        coarse, fine = (
            self._replace(dt=self.dt / n).run("Leapfrog", u, v, n * steps) for n in (32, 64)
        )
        return (4 * fine - coarse) / 3

    def _next_level(self, before: np.ndarray, u: np.ndarray, is_semi_implicit: bool) -> np.ndarray:
        after = u
        for _ in range(_ITERATIONS):
            mean = (after + before) / 2
            spread = self._laplacian(u if is_semi_implicit else mean)
            after = 2 * u - before + self.dt**2 * (spread - self._mass(after, before) * mean)
        return after

    def _leapfrog(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v = v + self.dt / 2 * self._force(u)
        u = u + self.dt * v
        return u, v + self.dt / 2 * self._force(u)

    def _discrete_gradient(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        after = u
        for _ in range(_ITERATIONS):
            mean = (after + u) / 2
            force = self._laplacian(mean) - self._mass(after, u) * mean
            after = u + self.dt * v + self.dt**2 / 2 * force
        return after, v + self.dt * force

    def _trigonometric(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def kick(u: np.ndarray) -> np.ndarray:
            return -self.dt / 2 * self.lam * np.log(self.eps**2 + abs(u) ** 2) * u

        omega, a, b = np.sqrt(1 + self._symbol(u)), np.fft.fftn(u), np.fft.fftn(v + kick(u))
        cos, sin = np.cos(self.dt * omega), np.sin(self.dt * omega)
        a, b = np.fft.ifftn(cos * a + sin / omega * b), np.fft.ifftn(cos * b - omega * sin * a)
        u, v = (a, b) if np.iscomplexobj(u + v) else (a.real, b.real)
        return u, v + kick(u)

    def _force(self, u: np.ndarray) -> np.ndarray:
        return self._laplacian(u) - (1 + self.lam * np.log(self.eps**2 + abs(u) ** 2)) * u

    def _mass(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """With the mean of the logarithm between two levels, by Gauss's quadrature."""
        squares = (
            abs(a[..., None]) ** 2 * (1 + _NODES) + abs(b[..., None]) ** 2 * (1 - _NODES)
        ) / 2
        return 1 + self.lam * np.log(self.eps**2 + squares) @ _WEIGHTS / 2

    def _symbol(self, u: np.ndarray) -> np.ndarray:
        phases = np.ix_(*(2 * np.pi * np.fft.fftfreq(n) for n in u.shape))
        lines = (_SYMBOLS[self.laplacian](x) * (x.size / (2 * np.pi)) ** 2 for x in phases)
        return sum(lines, np.zeros(()))

    def _laplacian(self, u: np.ndarray) -> np.ndarray:
        result = np.fft.ifftn(-self._symbol(u) * np.fft.fftn(u))
        return result if np.iscomplexobj(u) else result.real


def fourier_series(u: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The values of a real field at `points`, of shape (points, axes). Each axis has odd length."""
    waves = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in u.shape), indexing="ij")
    phases = points @ np.reshape(waves, (u.ndim, -1))
    return (np.exp(1j * phases) @ np.fft.fftn(u).ravel()).real / u.size
