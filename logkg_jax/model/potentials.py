"""Ready-made potentials. They share no name with `LogKG`, so each can be added to it."""

from typing import Any

from logkg_jax.model.klein_gordon import KleinGordon

__all__ = ["gauge_mediated", "monodromy", "polynomial"]


def gauge_mediated(mass: Any = 1.0, scale: Any = 1.0) -> KleinGordon:
    """V = m² M² ln(1 + ρ/M²), the flat direction of gauge-mediated supersymmetry breaking.

    Args:
        mass: m, the frequency of small vibrations.
        scale: M, the size of field beyond which V is flat.
    """
    return KleinGordon("(mass * scale)^2 * log1p(rho * scale^-2)", mass=mass, scale=scale)


def monodromy(power: Any = 0.5, mass: Any = 1.0, scale: Any = 1.0) -> KleinGordon:
    """V = m² M² ((1 + ρ/M²)ᵖ − 1)/p, the potential of axion monodromy.

    Args:
        power: p, which is not zero. For a large field V grows as |u|²ᵖ.
        mass: m, the frequency of small vibrations.
        scale: M, the size of field at which V turns from m²ρ to that power.
    """
    formula = "(mass * scale)^2 / power * expm1(power * log1p(rho * scale^-2))"
    return KleinGordon(formula, power=power, mass=mass, scale=scale)


def polynomial(*coefficients: Any) -> KleinGordon:
    """V = c₀ + c₁ρ + c₂ρ² + …, with the parameters `c0`, `c1`, `c2` and so on.

    φ⁴ with its vacua at ±1 is `polynomial(0.5, -1, 0.5)`.
    """
    if not coefficients:
        raise TypeError("polynomial needs its coefficients, lowest first, as in polynomial(0, 1).")
    named = {f"c{power}": value for power, value in enumerate(coefficients)}
    terms = [f"c{power} * rho^{power}" for power in range(1, len(coefficients))]
    return KleinGordon(" + ".join(["c0", *terms]).replace("rho^1 ", "rho "), **named)
