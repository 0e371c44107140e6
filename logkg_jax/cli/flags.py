"""The flags that stand for keys of a run file."""

from typing import NamedTuple


class Flag(NamedTuple):
    """A flag that sets `key`. If that ends in a dot, the flag's value names the rest."""

    name: str
    key: str
    metavar: str
    help: str

    @property
    def is_path(self) -> bool:
        return self.metavar == "FILE"


PROBLEM = [
    Flag("--lam", "equation.lam", "X", "lambda"),
    Flag("--eps", "equation.eps", "X", "epsilon"),
    Flag("--m2", "equation.m2", "X", "the squared mass (default 1)"),
    Flag("--damping", "equation.damping", "FORMULA", "gamma(x), the factor of u_t"),
    Flag("--source", "equation.source", "FORMULA", "f(t, x), the right-hand side"),
    Flag("--bounds", "grid.bounds", "A,B", "the box; in 2D, for example, [-8,8],[-4,4]"),
    Flag("--cells", "grid.cells", "N", "the number of cells, or one per axis"),
    Flag("--boundary", "grid.boundary", "NAME", "periodic (default), dirichlet or neumann"),
    Flag("--laplacian", "grid.laplacian", "NAME", "fd2 (default), fd4 or spectral"),
    Flag("--u0", "initial.u0", "FORMULA", "u at t = 0, such as 'exp(-x^2/2)'"),
    Flag("--v0", "initial.v0", "FORMULA", "u_t at t = 0"),
    Flag("--state", "initial.state", "NAME", "an exact state, such as Gausson or QBall"),
    Flag("--initial-file", "initial.file", "FILE", ".npy, .npz, NetCDF or a saved run"),
    Flag("--scheme", "scheme.name", "NAME", "CNFD (default), SIEFD, DiscreteGradient or Leapfrog"),
    Flag("--order", "scheme.order", "N", "2, 4 or 6, for the last two schemes"),
    Flag("--dt", "time.dt", "X", "the time step"),
    Flag("--param", "parameters.", "NAME=X", "a parameter of the formulas"),
]
_LENGTH_AND_RECORDS = [
    Flag("--t-final", "time.t_final", "X", "when to stop"),
    Flag("--steps", "time.steps", "N", "the number of steps, in place of --dt or --t-final"),
    Flag("--record", "record.", "NAME", "record peak, energy, charge, momentum, center, ..."),
    Flag("--probes", "record.probes.x", "X,...", "record the field at these positions"),
]
TABLE = [
    Flag("--columns", "fit.columns", "NAME,...", "what each column is, such as t,x=0,,x=1"),
    Flag("--skiprows", "fit.skiprows", "N", "lines to pass over at the top of the table"),
    Flag("--t-start", "fit.t_start", "X", "the time of sample 0, with --t-step (default 0)"),
    Flag("--t-step", "fit.t_step", "X", "the interval, if the table only counts its samples"),
    Flag("--t-zero", "fit.t_zero", "X", "the table's time at which the run began"),
    Flag("--decimal", "fit.decimal", "MARK", "'.' or ',', if a number like 1,234 is in doubt"),
    Flag("--sheet", "fit.sheet", "NAME", "a workbook's sheet, or its index from 0"),
]
BY_COMMAND = {
    "run": [
        *PROBLEM,
        *_LENGTH_AND_RECORDS,
        Flag("--every", "output.every", "N", "keep every Nth step (default: first and last)"),
        Flag(
            "--checkpoint-every",
            "output.checkpoint_every",
            "SECONDS",
            "how often to save (default 60)",
        ),
    ],
    "sweep": [
        *PROBLEM,
        *_LENGTH_AND_RECORDS,
        Flag("--over", "sweep.over.", "NAME=X,...", "values to sweep, such as eps=1e-3,1e-6"),
    ],
    "fit": [
        *PROBLEM,
        Flag("--data", "fit.data", "FILE", "the observations: a table, .xlsx, .npz or NetCDF"),
        Flag("--guess", "fit.guess.", "NAME=X", "an unknown and its start, such as lam=-0.3"),
        Flag("--sigma", "fit.sigma", "X", "the noise (default: the file's, or else estimated)"),
        *TABLE,
    ],
}
