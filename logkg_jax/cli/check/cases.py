"""Short runs that between them use each part of a device that the package needs."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import logkg_jax as lk
from logkg_jax.cli.check.reference import Reference, fourier_series
from logkg_jax.schemes import SCHEMES
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.space.differences import STENCILS

LAM, EPS, DT, STEPS = -0.5, 0.3, 0.02, 70
ROUND_OFF = 1e-11

# On [0, 2π], these are odd about a Dirichlet wall at 0 and π, and even about a Neumann one.
_PROFILES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "periodic": lambda x: 0.4 + 0.6 * np.cos(x) + 0.2 * np.sin(2 * x),
    "dirichlet": lambda x: np.sin(x) + 0.2 * np.sin(2 * x),
    "neumann": lambda x: 0.8 + 0.3 * np.cos(x),
}


class Case(NamedTuple):
    """An answer as the package finds it on some devices with an engine, and as plain NumPy does.

    The tolerances are relative to the largest value: between devices, and from NumPy's answer.
    """

    name: str
    compute: Callable[[Sequence[Any], str], Any]
    expect: Callable[[], np.ndarray]
    between_devices: float = ROUND_OFF
    from_numpy: float = ROUND_OFF


class Box(NamedTuple):
    """Data on a periodic box. Between walls the package gets half of it, and NumPy the whole."""

    nodes: tuple[int, ...]
    walls: tuple[str, ...]
    laplacian: str = "fd2"
    is_complex: bool = False

    def problem(self, lam: Any = LAM, devices: Sequence[Any] | None = None) -> lk.Problem:
        """The problem for the package."""
        shares = [1 if wall == "periodic" else 2 for wall in self.walls]
        grid = lk.Grid(
            [(0, 2 * np.pi / share) for share in shares],
            [n // share for n, share in zip(self.nodes, shares, strict=True)],
            boundary=self.walls,
            laplacian=self.laplacian,
            devices=devices,
        )
        initial = lk.InitialData(*map(self._inside_walls, self._initial_fields()))
        return lk.Problem(lk.LogKG(lam, EPS), grid, initial)

    def expected(self, scheme: Scheme, lam: float = LAM) -> np.ndarray:
        """The last field, from NumPy."""
        reference = Reference(lam, EPS, self.laplacian, DT)
        if getattr(scheme, "order", 2) > 2:
            return self._inside_walls(reference.converged(*self._initial_fields(), STEPS))
        return self._inside_walls(
            reference.run(type(scheme).__name__, *self._initial_fields(), STEPS)
        )

    def _initial_fields(self) -> tuple[np.ndarray, np.ndarray]:
        coords = np.ix_(*(2 * np.pi * np.arange(n) / n for n in self.nodes))
        u = reduce(np.multiply, (_PROFILES[w](x) for w, x in zip(self.walls, coords, strict=True)))
        return u, (0.5j if self.is_complex else 0.5) * u * np.cos(coords[0])

    def _inside_walls(self, field: np.ndarray) -> np.ndarray:
        pairs = zip(self.nodes, self.walls, strict=True)
        return field[tuple(slice(n if wall == "periodic" else n // 2 + 1) for n, wall in pairs)]


_LINE = Box((64,), ("periodic",))
_PLANE = Box((24, 20), ("dirichlet", "neumann"), is_complex=True)
_SPACE = Box((15, 16, 12), ("periodic", "dirichlet", "periodic"))
_PROBED = Box((27, 25), ("periodic", "periodic"), "spectral")
_PROBES = np.array([[0.1, 5.0], [2.3, 1.7], [6.0, 3.3]])


def cases(device_count: int) -> list[Case]:
    """All that can be checked on so many devices."""
    boxes, found = [_LINE, _PLANE, _SPACE], []
    # Each scheme and each Laplacian meets every dimension.
    for i, (name, scheme) in enumerate(SCHEMES.items()):
        for j, laplacian in enumerate(STENCILS):
            box = boxes[(i + j) % len(boxes)]._replace(laplacian=laplacian)
            found.append(_run(f"{name}, {laplacian}, {len(box.nodes)}D", scheme(), box))
    lams = np.linspace(-0.5, 0.5, 2 * device_count + 1)
    found += [
        _run("CNFD, solved by FFT", lk.CNFD(lk.Newton(preconditioner="fft")), _PLANE),
        # NumPy takes the limit of short steps, from which these differ by their own errors.
        _run("Leapfrog(6)", lk.Leapfrog(6), _LINE)._replace(from_numpy=1e-10),
        _run("DiscreteGradient(4)", lk.DiscreteGradient(order=4), _LINE)._replace(from_numpy=1e-7),
        Case("Spectral probes", partial(_probes, np.float64), _expected_probes),
        Case("The same in float32", partial(_probes, np.float32), _expected_probes, 2e-5, 2e-5),
        Case("A sweep", partial(_sweep, lams), partial(_expected_sweep, lams)),
        Case("A gradient", _gradient, _expected_gradient, from_numpy=1e-9),
    ]
    if device_count > 1:
        box = Box(
            (device_count * max(32 // device_count, 2), 16), ("periodic", "periodic"), "spectral"
        )
        found.append(_run("A split grid", lk.SIEFD(), box, is_split=True))
    return found


def _run(name: str, scheme: Scheme, box: Box, *, is_split: bool = False) -> Case:
    def compute(devices: Sequence[Any], engine: str) -> Any:
        problem = box.problem(devices=devices if is_split and len(devices) > 1 else None)
        return lk.solve(problem, scheme, dt=DT, steps=STEPS, engine=engine, progress=False).u[-1]

    return Case(name, compute, partial(box.expected, scheme))


def _probes(dtype: type, devices: Sequence[Any], engine: str) -> Any:
    record = {"probes": lk.Record(lk.Probes(_PROBES))}
    options: dict[str, Any] = {"dt": DT, "steps": STEPS, "dtype": dtype, "progress": False}
    sol = lk.solve(_PROBED.problem(), lk.Leapfrog(), record=record, engine=engine, **options)
    return sol.records["probes"].values[-1]


def _expected_probes() -> np.ndarray:
    return fourier_series(_PROBED.expected(lk.Leapfrog()), _PROBES)


def _sweep(lams: np.ndarray, devices: Sequence[Any], engine: str) -> Any:
    return lk.sweep(
        _LINE.problem(),
        lk.CNFD(),
        over={"lam": lams},
        measure=lambda sol: sol.u[-1],
        dt=DT,
        steps=STEPS,
        devices=devices,
        engine=engine,
        throw=True,
        progress=False,
    )["measure"]


def _expected_sweep(lams: np.ndarray) -> np.ndarray:
    return np.stack([_LINE.expected(lk.CNFD(), lam) for lam in lams])


def _gradient(devices: Sequence[Any], engine: str) -> Any:
    def loss(lam: jax.Array) -> jax.Array:
        sol = lk.solve(_LINE.problem(lam), lk.CNFD(), dt=DT, steps=STEPS, engine=engine)
        return jnp.sum(sol.u[-1] ** 2)

    return jax.jit(jax.grad(loss))(LAM)


def _expected_gradient() -> np.ndarray:
    """By central differences of sixth order."""
    step, weights = 3e-3, np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
    losses = [np.sum(_LINE.expected(lk.CNFD(), LAM + k * step) ** 2) for k in range(-3, 4)]
    return weights @ losses / step
