"""A differentiable, energy-preserving solver for the logarithmic Klein–Gordon equation."""

from logkg_jax import diagnostics, exact
from logkg_jax.base.cautions import AccuracyWarning, ResolutionWarning
from logkg_jax.model.damping import AbsorbingLayer
from logkg_jax.model.equation import LogKG
from logkg_jax.model.initial import InitialData
from logkg_jax.model.noise import Noise
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.cnfd import CNFD
from logkg_jax.schemes.discrete_gradient import DiscreteGradient
from logkg_jax.schemes.leapfrog import Leapfrog
from logkg_jax.schemes.newton import Newton
from logkg_jax.schemes.siefd import SIEFD
from logkg_jax.schemes.state import State
from logkg_jax.schemes.status import Cause, Status
from logkg_jax.space.grid import Grid
from logkg_jax.space.norms import norms
from logkg_jax.stepping.probes import Probes
from logkg_jax.stepping.saving import Record, SaveAt, Series
from logkg_jax.stepping.segments import concatenate
from logkg_jax.stepping.solution import Interrupted, Solution, SolverError
from logkg_jax.stepping.solve import resume, solve
from logkg_jax.studies.batch import solve_batch
from logkg_jax.studies.convergence import Convergence, convergence
from logkg_jax.studies.fitting.fit import fit
from logkg_jax.studies.fitting.observations import Observations
from logkg_jax.studies.fitting.result import FitResult, FitWarning
from logkg_jax.studies.sweeping.sweep import sweep

__all__ = [
    "CNFD",
    "SIEFD",
    "AbsorbingLayer",
    "AccuracyWarning",
    "Cause",
    "Convergence",
    "DiscreteGradient",
    "FitResult",
    "FitWarning",
    "Grid",
    "InitialData",
    "Interrupted",
    "Leapfrog",
    "LogKG",
    "Newton",
    "Noise",
    "Observations",
    "Probes",
    "Problem",
    "Record",
    "ResolutionWarning",
    "SaveAt",
    "Series",
    "Solution",
    "SolverError",
    "State",
    "Status",
    "concatenate",
    "convergence",
    "diagnostics",
    "exact",
    "fit",
    "norms",
    "resume",
    "solve",
    "solve_batch",
    "sweep",
]
