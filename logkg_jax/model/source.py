"""A user's source, traced once on the nodes of a grid."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import must_be, numbers
from logkg_jax.base.arrays import Scalar
from logkg_jax.base.closure import Closure, must_trace
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import has_float64
from logkg_jax.base.weights import for_jit, with_constants, with_plain_values, without_constants
from logkg_jax.model.sampling import check_arity, on_grid, spread
from logkg_jax.space.grid import Grid


class Source(eqx.Module):
    """A source at the nodes of one grid. It does not survive a file.

    Attributes:
        program: A function of the time, the coordinates and the module's leaves.
        grid: The grid, if the program reads its coordinates.
        module: The user's own function, if it is a pytree such as an equinox module.
        form: The structure and the types of the module for which the program was traced.
    """

    program: Closure | None
    is_complex: bool = eqx.field(static=True)
    in_float64: bool = eqx.field(static=True, default=True)
    grid: Grid | None = None
    module: Any = None
    form: Any = eqx.field(static=True, default=None)

    @classmethod
    def on_grid(cls, function: Callable[..., Any], grid: Grid) -> "Source":
        """Fix `function(t, x, …)` as it behaves now. A module's weights stay free to change."""
        names = ("t", *grid.axes)
        if not callable(function):
            raise TypeError(must_be("source", f"a function of ({', '.join(names)})", function))
        check_arity("source", function, names, grid)

        # What NumPy, `math` or `if` reads cannot be traced, so trace as much as will go. A true
        # mistake in the function fails every attempt, and the last one reports it.
        if not jax.tree_util.all_leaves([function]):
            for floats, coords in [(True, True), (True, False), (False, True), (False, False)]:
                with contextlib.suppress(Exception):
                    return cls._traced(None, for_jit(function, floats=floats), grid, coords)
        with contextlib.suppress(Exception):
            return cls._traced(function, None, grid, coords=True)
        with must_trace("source"):
            return cls._traced(function, None, grid, coords=False)

    @classmethod
    def constant(cls, array: Any, grid: Grid) -> "Source":
        """The source that is a number, or an array of the grid's shape, at all times."""
        values = on_grid("source", numbers("source", array) if callable(array) else array, grid)
        return cls._traced(lambda *_: values, None, grid, coords=False)

    @classmethod
    def _traced(cls, function: Any, module: Any, grid: Grid, coords: bool) -> "Source":
        def at_nodes(t: Array, nodes: tuple[Array, ...], weights: list[Array]) -> Array:
            own = jax.tree.unflatten(jax.tree.structure(module), weights)
            f = function if module is None else with_plain_values(own)
            values = numbers("source", f(t, *(nodes or grid.coords)))
            return jnp.asarray(spread("source", values, grid))

        start = np.zeros((), jax.dtypes.canonicalize_dtype(float))
        closure = Closure(at_nodes, start, grid.coords if coords else (), jax.tree.leaves(module))
        is_complex, kept = closure.result_shapes.dtype.kind == "c", grid if coords else None
        return cls(with_constants(closure), is_complex, has_float64(), kept, module, _form(module))

    @property
    def closure(self) -> Closure | None:
        """The program with its numbers as arrays, or `None` if it was not kept."""
        return without_constants(self.program)

    def with_module(self, module: Any) -> "Source":
        """The same program, with these weights."""
        return dataclasses.replace(self, module=module)

    def fits(self, module: Any) -> bool:
        """Whether `module` differs only in its values from the one that was traced."""
        return self.form is not None and _form(module) == self.form

    @entry_point
    def at(self, t: Scalar) -> Array:
        """f at the nodes, at the time `t`."""
        if (closure := self.closure) is None:
            raise ValueError(
                "This problem has a source, which a file does not keep. Give the function again: "
                "resume(solution, source=f), or problem.replace(source=f)."
            )
        if self.in_float64 != has_float64():
            raise ValueError("Switch float64 on or off before building a problem with a source.")
        coords = () if self.grid is None else self.grid.coords
        return closure(jnp.asarray(t, float), jax.tree.map(jnp.asarray, (coords, self.module)))

    def __reduce__(self) -> tuple:
        """A pickle holds no code."""
        return Source, (None, self.is_complex)

    def __deepcopy__(self, memo: dict) -> "Source":
        return self

    def __repr__(self) -> str:
        name = "Source" if self.module is None else type(self.module).__name__
        return "Source(not kept)" if self.program is None else f"{name}(…)"


def _form(module: Any) -> Any:
    leaves, structure = jax.tree.flatten(module)
    are_arrays = (eqx.is_array_like(x) or isinstance(x, jax.ShapeDtypeStruct) for x in leaves)
    if module is None or not all(are_arrays):
        return None
    return structure, tuple((x.shape, x.dtype) for x in map(jax.typeof, leaves))
