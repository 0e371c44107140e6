"""An expanding universe: its scale factor a(t)."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from logkg_jax.base.arguments import must_be, numbers, real_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, select, to_scalar
from logkg_jax.base.closure import Closure, must_trace
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import has_float64
from logkg_jax.base.weights import with_constants, without_constants
from logkg_jax.model.formulas import Formula


class Expansion(eqx.Module):
    """The scale factor a(t), which gives the equation the friction 3H = 3a′/a and the term Δu/a².

    The function is fixed as it behaves now, so a new lambda compiles nothing. It may close over
    traced values. Files keep a power law or a formula, and only the name of a function.

    Args:
        a: A positive function of t that JAX can trace, or a formula such as `"(1 + 1.5*t)^(2/3)"`.

    Attributes:
        name: The formula, the name of the function, or `"power_law"`.
        p: The power of a power law, and otherwise `None`.
        hubble: Its H at t = 0.
    """

    p: Numeric | None
    hubble: Numeric | None
    _program: Closure | None
    name: str = eqx.field(static=True)
    is_formula: bool = eqx.field(static=True)
    _in_float64: bool = eqx.field(static=True)

    @entry_point
    def __init__(self, a: Callable[[Array], Any] | str) -> None:
        self.p, self.hubble, self.is_formula = None, None, isinstance(a, str)
        self.name = a if isinstance(a, str) else getattr(a, "__name__", type(a).__name__)
        self._program, self._in_float64 = with_constants(_program_of(a)), has_float64()

    @classmethod
    def power_law(cls, p: Scalar, hubble: Scalar) -> Self:
        """a = (1 + hubble · t/p)^p. Matter has p = 2/3, and radiation p = 1/2."""
        p, hubble = real_number("p", p), real_number("hubble", hubble)
        if not is_traced(p) and p == 0:
            raise ValueError(must_be("p", "a number other than 0", p))
        return cls._without_program("power_law", p, hubble)

    @classmethod
    def without_code(cls, name: str) -> Self:
        """What a file keeps of an expansion whose a(t) is Python's."""
        return cls._without_program(name, None, None)

    @property
    def is_power_law(self) -> bool:
        """Whether it is from `power_law`."""
        return self.p is not None

    @property
    def has_code(self) -> bool:
        """Whether a(t) is known. That of a function is not, after a file or a pickle."""
        return self.is_power_law or self._program is not None

    @entry_point
    def a(self, t: ArrayLike) -> Array:
        """The scale factor at a time, or at each of an array of times."""
        t, function = jnp.asarray(t, float), self._at
        for _ in t.shape:
            function = jax.vmap(function)
        return function(t)

    def is_valid(self) -> Array:
        """The constructor's checks, for traced numbers."""
        if self.p is None or self.hubble is None:
            return jnp.bool_(True)
        return jnp.isfinite(self.p) & jnp.isfinite(self.hubble) & (self.p != 0)

    def __reduce__(self) -> tuple:
        """A pickle holds no code."""
        if self.is_formula:
            return Expansion, (self.name,)
        return Expansion._without_program, (self.name, self.p, self.hubble)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __repr__(self) -> str:
        if self.is_power_law:
            return f"Expansion.power_law(p={to_scalar(self.p)}, hubble={to_scalar(self.hubble)})"
        return f"Expansion({repr(self.name) if self.is_formula else self.name})"

    @classmethod
    def _without_program(cls, name: str, p: Numeric | None, hubble: Numeric | None) -> Self:
        new = object.__new__(cls)
        vars(new).update(p=p, hubble=hubble, _program=None)
        vars(new).update(name=name, is_formula=False, _in_float64=True)
        return new

    def _at(self, t: Array) -> Array:
        if self.p is not None and self.hubble is not None:
            p, hubble = jnp.asarray(self.p, float), jnp.asarray(self.hubble, float)
            base = 1 + hubble * t / p
            # An even power would let the universe come back from a = 0.
            return jnp.where(base < 0, np.nan, base) ** p
        if self._program is None:
            raise ValueError(
                f"This expansion's scale factor, {self.name}, is Python code, which a file or a "
                "pickle does not keep. Give the expansion again: resume(solution, expansion=...), "
                "or problem.replace(expansion=...)."
            )
        if self._in_float64 != has_float64():
            raise ValueError("Switch float64 on or off before building an Expansion.")
        return without_constants(self._program)(t)


class SampledExpansion(Expansion):
    """A scale factor at a few times, given as pairs (t, a). At any other it has the nearest."""

    samples: list[tuple[Scalar, Numeric]]

    def __init__(self, samples: list[tuple[Scalar, Numeric]]) -> None:
        self.p, self.hubble, self._program, self.samples = None, None, None, samples
        self.name, self.is_formula, self._in_float64 = "samples", False, True

    def _at(self, t: Array) -> Array:
        return jnp.asarray(nearest_sample(self.samples, t), float)


def nearest_sample(samples: list[tuple[Any, Any]], t: Scalar) -> Any:
    """Of some pairs of a time and a value, the value whose time is nearest to `t`."""
    nearest, *others = samples
    for each in others:
        nearest = select(jnp.abs(each[0] - t) < jnp.abs(nearest[0] - t), each, nearest)
    return nearest[1]


def _program_of(a: Any) -> Closure:
    if isinstance(a, str):
        formula = Formula(a, ["t"])
        return _program_of(lambda t: formula(t=t))
    if not callable(a):
        raise TypeError(must_be("a", 'a function of t, or a formula such as "exp(0.1*t)"', a))

    def one_number(t: Array) -> Array:
        value = numbers("the scale factor a(t)", a(t), real=True)
        if value.shape:
            raise ValueError(
                f"The scale factor a(t) must be one number, but had the shape {value.shape}."
            )
        return jnp.asarray(value, float)

    with must_trace("The scale factor a"):
        return Closure(one_number, np.zeros((), jax.dtypes.canonicalize_dtype(float)))
