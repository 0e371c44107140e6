"""A differentiable, energy-preserving solver for the logarithmic Klein–Gordon equation."""

from logkg_jax import exact
from logkg_jax.base.cautions import AccuracyWarning
from logkg_jax.model.equation import LogKG
from logkg_jax.model.initial import InitialData
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.cnfd import CNFD
from logkg_jax.schemes.newton import Newton
from logkg_jax.schemes.scheme import State
from logkg_jax.schemes.siefd import SIEFD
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
    "AccuracyWarning",
    "Cause",
    "Convergence",
    "FitResult",
    "FitWarning",
    "Grid",
    "InitialData",
    "Interrupted",
    "LogKG",
    "Newton",
    "Observations",
    "Probes",
    "Problem",
    "Record",
    "SaveAt",
    "Series",
    "Solution",
    "SolverError",
    "State",
    "Status",
    "concatenate",
    "convergence",
    "exact",
    "fit",
    "norms",
    "resume",
    "solve",
    "solve_batch",
    "sweep",
]
