"""The problem and the scheme that a run file describes."""

import inspect
import math
from typing import Any

from logkg_jax.base.devices import require_memory
from logkg_jax.cli.runfile.initial import initial_state
from logkg_jax.cli.runfile.scope import Scope
from logkg_jax.cli.runfile.section import Section, one_of, text
from logkg_jax.cli.runfile.stored_fields import StoredFields
from logkg_jax.model.equation import LogKG
from logkg_jax.model.forcing import AbsorbingLayer
from logkg_jax.model.initial import InitialData
from logkg_jax.model.problem import Problem
from logkg_jax.schemes import SCHEMES
from logkg_jax.schemes.newton import Newton
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.space.differences import STENCILS
from logkg_jax.space.grid import Grid
from logkg_jax.space.walls import WALLS

# The sections that may depend on what is swept or fitted.
PROBLEM_SECTIONS = ("equation", "absorbing_layer", "grid", "initial")
FIELDS = ("u0", "v0", "damping", "source")

# No run does with less: the state, its successor and two frames, in double precision.
_BYTES_PER_NODE = 100


class Model:
    """The file's problem, as a function of the values that a sweep or a fit changes."""

    def __init__(self, file: Section) -> None:
        self._file, self._stored = file, StoredFields()

    def __call__(self, /, **values: Any) -> Problem:
        """The problem with these parameters, constants, `cells` or `FIELDS`."""
        file, scope = self._file, self.scope(values)
        constants = Section("equation", scope.constants)
        constants.require("lam", "eps")
        equation = constants.build(LogKG, **constants.entries)
        grid = self.grid(values)
        size = _BYTES_PER_NODE * math.prod(grid.shape)
        require_memory(size, f"A run on {' × '.join(map(str, grid.cells))} cells", "Use fewer.")

        if "initial" not in file and {"u0", "v0"} & values.keys():
            initial: Any = InitialData(0.0)
        else:
            initial = initial_state(file, scope, equation, grid, self._stored)
        damping = self._damping(scope, grid)
        problem = Problem(equation, grid, initial, damping=damping, source=self.source(values))
        changes = {name: values[name] for name in FIELDS if name in values}
        for name, value in changes.items():
            if isinstance(value, str | int | float):
                changes[name] = scope.field(grid.ndim, in_time=name == "source")(name, value)
        return problem.replace(**changes) if changes else problem

    def scope(self, values: dict[str, Any]) -> Scope:
        """What formulas see, given these values."""
        return Scope(self._file, {k: v for k, v in values.items() if k not in (*FIELDS, "cells")})

    def grid(self, values: dict[str, Any]) -> Grid:
        """The grid. It allocates nothing."""
        table, scope = self._file.child("grid"), self.scope(values)
        table.require("bounds", *([] if "cells" in values else ["cells"]))
        arguments = table.read(
            bounds=scope.numbers, cells=scope.integers, boundary=_walls, laplacian=one_of(STENCILS)
        )
        if "cells" in values:
            arguments["cells"] = values["cells"]
        return table.build(Grid, **arguments)

    def source(self, values: dict[str, Any]) -> Any:
        """f as a function of t and the coordinates, or `None`."""
        if "source" not in (table := self._file.child("equation")):
            return None
        return table.get("source", self.scope(values).field(self.grid(values).ndim, in_time=True))

    def _damping(self, scope: Scope, grid: Grid) -> Any:
        damping = self._file.child("equation").get("damping", scope.field(grid.ndim))
        if "absorbing_layer" not in self._file:
            return damping
        if damping is not None:
            raise ValueError("Give one of equation.damping and [absorbing_layer], but got both.")
        table = self._file.child("absorbing_layer")
        layer = table.build(
            AbsorbingLayer, **table.read(width=scope.numbers, strength=scope.number)
        )
        table.build(layer.sample, grid=grid)
        return layer


def _walls(label: str, value: Any) -> Any:
    wall = one_of(WALLS)
    return [wall(label, each) for each in value] if isinstance(value, list) else wall(label, value)


def scheme_of(file: Section, scope: Scope) -> Scheme:
    """The file's scheme. The default is CNFD."""
    table = file.child("scheme")
    name = table.get("name", one_of(SCHEMES), "CNFD")
    takes = list(inspect.signature(SCHEMES[name].__init__).parameters)[1:]
    of_newton = {
        "iterations": scope.integers,
        "linear_iterations": scope.integers,
        "preconditioner": text,
    }
    own = [key for each in takes for key in (of_newton if each == "newton" else [each])]
    table.allow(["name", "precision", "strict", *own], f" for {name}")
    arguments = table.read(order=scope.integers, start=text)
    if "newton" in takes:
        arguments["newton"] = table.build(Newton, **table.read(**of_newton))
    return table.build(SCHEMES[name], **arguments)
