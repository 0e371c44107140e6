"""What the runs of a convergence table cost, and whether its schemes have one limit."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterable

import jax
import numpy as np

from logkg_jax.base.errors import warn
from logkg_jax.base.precision import ulp
from logkg_jax.diagnostics.orders import COUNTS
from logkg_jax.stepping.run import Run
from logkg_jax.stepping.solution import Solution
from logkg_jax.stepping.spec import RunSpec

# A short run is timed again, up to so many times within so many seconds, and the best time counts.
_REPEATS, _SECONDS = 5, 0.25


def costs(runs: Iterable[Callable[[], Solution] | None]) -> dict[str, np.ndarray]:
    """The columns of cost, each run alone. One that failed is `None`, and has no cost."""
    failed = {**dict.fromkeys(COUNTS, np.nan), "seconds": np.nan, "engine": ""}
    with warnings.catch_warnings():
        # The same runs have just been made for their errors.
        warnings.simplefilter("ignore")
        rows = [failed if run is None else _cost(run) for run in runs]
    return {name: np.array([row[name] for row in rows]) for name in failed}


def warn_if_limits_differ(fine: dict[str, np.ndarray], least: dict[str, float]) -> None:
    """Each scheme is measured against its own `fine` field, so a wrong one would look right.

    `least` has the smallest error that each showed in the maximum norm.
    """
    for one, other in itertools.combinations(fine, 2):
        distance, size = abs(fine[one] - fine[other]).max(), abs(fine[one]).max()
        if distance > 2 * (least[one] + least[other]) + ulp(size.dtype) ** 0.5 * size:
            warn(
                f"The fine runs of {one!r} and {other!r} differ by {distance:.1e}, which is more "
                "than their errors. Either the two schemes solve different equations, or the "
                "reference is not fine enough."
            )


def _cost(run: Callable[[], Solution]) -> dict[str, object]:
    # This call compiles.
    solution = run()
    problem, scheme, state = solution.problem, solution.scheme, solution.state
    spec = RunSpec(problem, scheme, solution.clock, engine=solution.engine)
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _SECONDS:
        # The checks around a run would take longer than a short one's steps.
        start = scheme.init(problem, solution.dt, dtype=state.u.real.dtype, strict=state.strict)
        ready = Run(spec, jax.block_until_ready(start))
        began = time.perf_counter()
        jax.block_until_ready(ready.solve(progress=False).state)
        times.append(time.perf_counter() - began)
    counts = {name: int(solution.stats[name]) for name in COUNTS}
    return {**counts, "seconds": min(times), "engine": solution.engine}
