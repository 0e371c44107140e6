"""A differentiable, energy-preserving solver for the logarithmic Klein–Gordon equation."""

# Names are imported on first use, so that `logkg --help` need not wait for JAX.
# Each is listed twice: for type checkers and editors, and in `_EXPORTS`.

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from logkg_jax import diagnostics as diagnostics
    from logkg_jax import exact as exact
    from logkg_jax.base.errors import AccuracyWarning as AccuracyWarning
    from logkg_jax.base.errors import Interrupted as Interrupted
    from logkg_jax.base.errors import ResolutionWarning as ResolutionWarning
    from logkg_jax.base.errors import SolverError as SolverError
    from logkg_jax.base.errors import last_unfinished as last_unfinished
    from logkg_jax.diagnostics.orders import Convergence as Convergence
    from logkg_jax.files.api import UnfinishedWarning as UnfinishedWarning
    from logkg_jax.files.api import UnreadableFile as UnreadableFile
    from logkg_jax.files.api import describe as describe
    from logkg_jax.files.api import load as load
    from logkg_jax.files.api import read_notes as read_notes
    from logkg_jax.files.api import save as save
    from logkg_jax.files.solutions import to_xarray as to_xarray
    from logkg_jax.fitting.fit import fit as fit
    from logkg_jax.fitting.observations import Observations as Observations
    from logkg_jax.fitting.result import FitResult as FitResult
    from logkg_jax.fitting.result import FitWarning as FitWarning
    from logkg_jax.fused.threads import set_num_threads as set_num_threads
    from logkg_jax.model import potentials as potentials
    from logkg_jax.model.damping import AbsorbingLayer as AbsorbingLayer
    from logkg_jax.model.equation import Equation as Equation
    from logkg_jax.model.expansion import Expansion as Expansion
    from logkg_jax.model.initial import InitialData as InitialData
    from logkg_jax.model.klein_gordon import KleinGordon as KleinGordon
    from logkg_jax.model.logkg import LogKG as LogKG
    from logkg_jax.model.noise import Noise as Noise
    from logkg_jax.model.noise import VacuumNoise as VacuumNoise
    from logkg_jax.model.problem import Problem as Problem
    from logkg_jax.plotting.api import animate as animate
    from logkg_jax.plotting.api import plot as plot
    from logkg_jax.schemes import operators as operators
    from logkg_jax.schemes.cnfd import CNFD as CNFD
    from logkg_jax.schemes.discrete_gradient import DiscreteGradient as DiscreteGradient
    from logkg_jax.schemes.leapfrog import Leapfrog as Leapfrog
    from logkg_jax.schemes.newton import Newton as Newton
    from logkg_jax.schemes.one_step import OneStepScheme as OneStepScheme
    from logkg_jax.schemes.scheme import Scheme as Scheme
    from logkg_jax.schemes.siefd import SIEFD as SIEFD
    from logkg_jax.schemes.state import Cause as Cause
    from logkg_jax.schemes.state import State as State
    from logkg_jax.schemes.state import Status as Status
    from logkg_jax.schemes.trigonometric import Trigonometric as Trigonometric
    from logkg_jax.schemes.two_level import TwoLevelScheme as TwoLevelScheme
    from logkg_jax.solitons.ball import Ball as Ball
    from logkg_jax.solitons.ball import BallFamily as BallFamily
    from logkg_jax.solitons.find import find_qball as find_qball
    from logkg_jax.solitons.spectrum import Stability as Stability
    from logkg_jax.solitons.spectrum import stability as stability
    from logkg_jax.solving.concatenate import concatenate as concatenate
    from logkg_jax.solving.ensemble import solve_batch as solve_batch
    from logkg_jax.solving.resume import resume as resume
    from logkg_jax.solving.solve import solve as solve
    from logkg_jax.space.grid import Grid as Grid
    from logkg_jax.space.norms import norms as norms
    from logkg_jax.space.radial import RadialGrid as RadialGrid
    from logkg_jax.stepping.saving import Probes as Probes
    from logkg_jax.stepping.saving import Record as Record
    from logkg_jax.stepping.saving import SaveAt as SaveAt
    from logkg_jax.stepping.saving import Series as Series
    from logkg_jax.stepping.solution import Solution as Solution
    from logkg_jax.studies.convergence import convergence as convergence
    from logkg_jax.sweeping.sweep import sweep as sweep

    __version__: str

_SUBPACKAGES = {
    "diagnostics": "diagnostics",
    "exact": "exact",
    "operators": "schemes.operators",
    "potentials": "model.potentials",
}
_EXPORTS = {
    "base.errors": [
        "AccuracyWarning",
        "Interrupted",
        "ResolutionWarning",
        "SolverError",
        "last_unfinished",
    ],
    "diagnostics.orders": ["Convergence"],
    "files.api": ["UnfinishedWarning", "UnreadableFile", "describe", "load", "read_notes", "save"],
    "files.solutions": ["to_xarray"],
    "fitting.fit": ["fit"],
    "fitting.observations": ["Observations"],
    "fitting.result": ["FitResult", "FitWarning"],
    "fused.threads": ["set_num_threads"],
    "model.damping": ["AbsorbingLayer"],
    "model.equation": ["Equation"],
    "model.expansion": ["Expansion"],
    "model.initial": ["InitialData"],
    "model.klein_gordon": ["KleinGordon"],
    "model.logkg": ["LogKG"],
    "model.noise": ["Noise", "VacuumNoise"],
    "model.problem": ["Problem"],
    "plotting.api": ["animate", "plot"],
    "schemes.cnfd": ["CNFD"],
    "schemes.discrete_gradient": ["DiscreteGradient"],
    "schemes.leapfrog": ["Leapfrog"],
    "schemes.newton": ["Newton"],
    "schemes.one_step": ["OneStepScheme"],
    "schemes.scheme": ["Scheme"],
    "schemes.siefd": ["SIEFD"],
    "schemes.state": ["Cause", "State", "Status"],
    "schemes.trigonometric": ["Trigonometric"],
    "schemes.two_level": ["TwoLevelScheme"],
    "solitons.ball": ["Ball", "BallFamily"],
    "solitons.find": ["find_qball"],
    "solitons.spectrum": ["Stability", "stability"],
    "solving.concatenate": ["concatenate"],
    "solving.ensemble": ["solve_batch"],
    "solving.resume": ["resume"],
    "solving.solve": ["solve"],
    "space.grid": ["Grid"],
    "space.norms": ["norms"],
    "space.radial": ["RadialGrid"],
    "stepping.saving": ["Probes", "Record", "SaveAt", "Series"],
    "stepping.solution": ["Solution"],
    "studies.convergence": ["convergence"],
    "sweeping.sweep": ["sweep"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:
    __all__ = sorted([*_SUBPACKAGES, *_HOMES])

    def __getattr__(name: str) -> Any:
        if name in _SUBPACKAGES:
            value = importlib.import_module(f"{__name__}.{_SUBPACKAGES[name]}")
        elif name in _HOMES:
            value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        elif name == "__version__":
            value = importlib.import_module("importlib.metadata").version("logkg-jax")
        else:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
