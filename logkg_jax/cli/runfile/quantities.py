"""The named quantities that a run file can record, or stop on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from logkg_jax import diagnostics
from logkg_jax.cli.runfile.scope import Scope
from logkg_jax.cli.runfile.section import Reader, Section, blaming, one_of
from logkg_jax.exact.state import ExactState
from logkg_jax.model.initial import parts_of
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.state import State
from logkg_jax.space.norms import Norms, norms
from logkg_jax.stepping.march import Recorder
from logkg_jax.stepping.probes import Probes

_DENSITIES = {
    "intensity": diagnostics.intensity,
    "energy": diagnostics.energy_density,
    "charge": diagnostics.charge_density,
    "momentum": diagnostics.momentum_density,
}
_PARTS: dict[str, Callable[[Any], Array]] = {
    "real": jnp.real,
    "imag": jnp.imag,
    "modulus": jnp.abs,
    "phase": jnp.angle,
}


def _peak(field: str = "u") -> Recorder:
    return lambda problem, state: abs(getattr(state, field)).max()


def _intensity(problem: Problem, state: State) -> Array:
    return problem.grid.integrate(diagnostics.intensity(problem, state))


def _error(norm: str = "l2") -> Recorder:
    def error(problem: Problem, state: State) -> Array:
        if not all(isinstance(part, ExactState) for part in parts_of(problem.initial)):
            raise ValueError("An error needs an exact state to compare with, as the initial data.")
        exact, _ = problem.initial.at(problem.equation, problem.grid, state.t)
        return getattr(norms(problem.grid, state.u - exact), norm)

    return error


class _Quantity(NamedTuple):
    build: Callable[..., Recorder]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


QUANTITIES = {
    "probes": _Quantity(Probes, ("x",), ("field",)),
    "peak": _Quantity(_peak, (), ("field",)),
    "intensity": _Quantity(lambda: _intensity),
    "energy": _Quantity(lambda: diagnostics.energy),
    "charge": _Quantity(lambda: diagnostics.charge),
    "momentum": _Quantity(lambda: diagnostics.momentum),
    "center": _Quantity(diagnostics.Center, (), ("density",)),
    "inside": _Quantity(diagnostics.Inside, ("density",), ("bounds", "center", "radius")),
    "mode": _Quantity(diagnostics.Mode, ("k",), ("density",)),
    "spectrum": _Quantity(diagnostics.Spectrum, (), ("density",)),
    "error": _Quantity(_error, (), ("norm",)),
}
_ARGUMENTS = [key for each in QUANTITIES.values() for key in (*each.required, *each.optional)]
QUANTITY_KEYS = ("quantity", *dict.fromkeys(_ARGUMENTS), "part")


def quantity_of(
    table: Section, scope: Scope, *, default: str, other_keys: tuple[str, ...], ordered: bool
) -> Recorder:
    """The function that `table` describes. If its values are to be `ordered`, they must be real."""
    name = one_of(QUANTITIES)(table.name_of("quantity"), table.entries.get("quantity", default))
    build, required, optional = QUANTITIES[name]
    table.allow(["quantity", *required, *optional, "part", *other_keys], f" for {name}")
    table.require(*required)
    readers: dict[str, Reader] = {
        "field": one_of(["u", "v"]),
        "norm": one_of(Norms._fields),
        "density": lambda label, value: _DENSITIES[one_of(_DENSITIES)(label, value)],
    }
    arguments = table.read(**{key: readers.get(key, scope.numbers) for key in required + optional})
    function, part = table.build(build, **arguments), table.get("part", one_of(_PARTS))

    def quantity(problem: Problem, state: State) -> Array:
        with blaming(f"[{table.label}]"):
            values = function(problem, state)
            if part is None and ordered and jnp.iscomplexobj(values):
                raise ValueError(
                    'Complex values have no order. Add a part, as in part = "modulus".'
                )
        return values if part is None else _PARTS[part](values)

    return quantity
