"""The equation that a run file describes: the logarithm, a potential, or their sum."""

from collections.abc import Collection, Sequence

from logkg_jax.cli.runfile.values import Scope, Section, text
from logkg_jax.model.equation import Equation
from logkg_jax.model.klein_gordon import KleinGordon
from logkg_jax.model.logkg import LogKG
from logkg_jax.model.problem import CONSTANTS


def constants_of(file: Section, varied: Collection[str]) -> list[str]:
    """Those of the logarithm's constants that the file, a sweep or a fit gives."""
    table = file.child("equation")
    given = [name for name in CONSTANTS if name in table or name in varied]
    if "potential" not in table:
        Section("equation", dict.fromkeys(given)).require_for(LogKG)
    return given


def equation_of(file: Section, scope: Scope, given: list[str], axes: Sequence[str]) -> Equation:
    """Of the `given` constants, those that the potential does not use make a logarithm."""
    table = file.child("equation")

    def logarithm() -> Equation:
        return table.build(LogKG, **{name: scope.parameter(name, axes) for name in given})

    if (formula := table.get("potential", text)) is None:
        return logarithm()
    names = scope.names_in(table.name_of("potential"), formula, "rho")
    parameters = {name: scope.parameter(name, axes) for name in names}
    own = table.build(lambda: KleinGordon(formula, **parameters))
    if not (rest := [name for name in given if name not in names]):
        return own
    if {"lam", "eps"} - {*rest} or {*names} & {*CONSTANTS}:
        raise ValueError(
            f"equation.potential does not use equation.{rest[0]}. To add the logarithm to the "
            "potential, give lam and eps, and use neither them nor m2 in the formula. Otherwise "
            f"leave {rest[0]} out."
        )
    return logarithm() + own
