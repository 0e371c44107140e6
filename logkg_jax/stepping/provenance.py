"""What a solution remembers of the call that made it, so that `resume` can carry that call on.

It lies beside the pytree. As a static field it would make `jit` compile anew for every solution.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from logkg_jax.base.arrays import Numeric
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.march import Recorder, Task
from logkg_jax.stepping.plan import Outputs
from logkg_jax.stepping.saving import SaveAt
from logkg_jax.stepping.solution import Solution


class Planned(NamedTuple):
    """A run's planned end and saved times, and from which step on it has had a `stop_when`."""

    t_final: Numeric
    last: int
    saveat: SaveAt
    records: dict[str, SaveAt]
    stop_when_from: int | None

    @classmethod
    def of(cls, clock: Clock, outputs: Outputs, first: int) -> "Planned":
        """The plan of a run whose `stop_when`, if it has one, began at the step `first`."""
        records = {name: each.when for name, each in outputs.record.items()}
        since = None if outputs.stop_when is None else first
        return cls(clock.t_final, clock.last, outputs.saveat, records, since)

    def require_stop_when(self, given: Recorder | None) -> None:
        """Refuse to go on without the run's condition."""
        if self.stop_when_from is not None and given is None:
            raise ValueError(
                "The run had a stop_when, which a file does not keep. Give it again, or to go on "
                "without, give stop_when=lambda problem, state: False."
            )


class Samples(NamedTuple):
    """A few values of a run's functions, by which they can be known again.

    Attributes:
        source: Rows of a time, and of sums over the source at that time.
        records: For each record, rows of sums over its arrays for a trial state.
    """

    source: np.ndarray | None
    records: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Provenance:
    """Any part may be missing: a file or a pickle has no functions, and `jit` drops it all.

    Attributes:
        task: The run's task, whose functions are fixed as they behaved then.
        outputs: What it was asked to keep.
        planned: The plan of a run that is unfinished, or had an output.
        samples: Those that its file holds.
    """

    task: Task | None = None
    outputs: Outputs | None = None
    planned: Planned | None = None
    samples: Samples | None = None

    def __reduce__(self) -> tuple:
        """A pickle holds no code."""
        return Provenance, (None, None, self.planned, self.samples)

    def __deepcopy__(self, memo: dict) -> "Provenance":
        return self


def provenance_of(solution: Solution) -> Provenance:
    """As much as is known."""
    return getattr(solution, "_provenance", Provenance())


def with_provenance(solution: Solution, provenance: Provenance) -> Solution:
    """A solution that has just been made, with its provenance beside it."""
    object.__setattr__(solution, "_provenance", provenance)
    return solution
