"""The outcomes of a sweep's members, as they come in."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from logkg_jax.base.arrays import size_in_bytes
from logkg_jax.base.devices import require_memory
from logkg_jax.base.results import attach_notes
from logkg_jax.schemes.state import Cause
from logkg_jax.sweeping.axes import labels
from logkg_jax.sweeping.measures import Measures, Outcome
from logkg_jax.sweeping.members import UNBUILT, Members

if TYPE_CHECKING:
    import xarray as xr

_OWN_NAMES = {"ok", "status", "failed_step", "energy_drift"}
_ENGINES = np.array(["fused", "xla"])


class SweepResults:
    """Room for every member's outcome. Those that are `invalid` never run."""

    def __init__(self, members: Members, measures: Measures) -> None:
        axes, shapes = members.axes, measures.outcome_shapes
        swept = {*axes.names, *axes.dimensions}
        if clashes := swept & _OWN_NAMES:
            raise ValueError(
                f"over's {min(clashes)!r} needs another name: the sweep uses that one."
            )
        if clashes := shapes.measures.keys() & (_OWN_NAMES | swept):
            raise ValueError(
                f"The measure {min(clashes)!r} needs another name: the sweep uses that one."
            )
        require_memory(
            axes.size * size_in_bytes(shapes),
            f"The measures of {axes.size:,} members",
            "Measure less, or sweep in parts.",
            on_host=True,
        )
        self.axes, self._saved = axes, measures.saved
        self.invalid, self.done = members.structure == UNBUILT, np.zeros(axes.size, bool)
        self.notes: dict[str, str] = {}
        self._has_run = np.zeros(len(_ENGINES), bool)
        self.outcomes = jax.tree.map(lambda x: np.zeros((axes.size, *x.shape), x.dtype), shapes)

    @property
    def codes(self) -> np.ndarray:
        """The value of each member's `Cause`."""
        return np.where(self.invalid, Cause.INVALID_INPUT, self.outcomes.code)

    @property
    def measures(self) -> dict[str, np.ndarray]:
        """Each measure, with one leading entry per member. Only those that are `done` count."""
        return self.outcomes.measures

    @property
    def is_pending(self) -> np.ndarray:
        """Whether each member has yet to run."""
        return ~(self.done | self.invalid)

    def restore(self, dataset: "xr.Dataset", exact: dict[str, np.ndarray]) -> None:
        """Enter the finished members of an earlier `dataset`. `exact` measures replace its own."""
        status = dataset["status"].values.ravel()
        (members,) = np.nonzero((status != "pending") & ~self.invalid)
        status = status[members]

        def column(name: str) -> np.ndarray:
            values = dataset[name].values
            return values.reshape(self.axes.size, *values.shape[len(self.axes.shape) :])[members]

        measures: Any = {n: exact[n][members] if n in exact else column(n) for n in self.measures}
        outcome = Outcome(
            measures,
            code=np.array([Cause[s.replace("stopped", "ok").upper()] for s in status], int),
            failed_step=column("failed_step"),
            stopped=status == "stopped",
            energy_drift=column("energy_drift"),
        )
        # The NaN of a failed member's integer is never looked at.
        with np.errstate(invalid="ignore"):
            self.enter(members, outcome, dataset.attrs.get("engine", "xla"))

    def enter(self, members: np.ndarray, outcome: Outcome, engine: str) -> None:
        """Keep the outcomes of these members. `engine` lists those that ran them."""
        for column, values in zip(*map(jax.tree.leaves, (self.outcomes, outcome)), strict=True):
            column[members] = values
        self.done[members] = True
        if len(members):
            self._has_run |= np.isin(_ENGINES, engine.split(", "))

    def share_between_hosts(self) -> None:
        """Give every process the outcomes of all."""
        own = (self.done, self.outcomes, self._has_run)
        done, outcomes, has_run = multihost_utils.process_allgather(own)
        self._has_run = has_run.any(axis=0)
        index = (done.argmax(axis=0), np.arange(self.axes.size))
        self.done, self.outcomes = done.any(axis=0), jax.tree.map(lambda x: x[index], outcomes)

    def dataset(self) -> "xr.Dataset":
        """Everything so far, with NaN for the members that failed or have not run."""
        import xarray as xr

        outcomes = self.outcomes
        names = np.array([cause.name.lower() for cause in Cause])
        status = np.where(self.is_pending, "pending", names[self.codes])
        ok = self._is_ok
        columns = {
            **{name: self._with_gaps(values) for name, values in self.measures.items()},
            "ok": ok,
            "status": np.where(ok & outcomes.stopped, "stopped", status),
            "failed_step": np.where(self.is_pending, -1, outcomes.failed_step),
            "energy_drift": self._with_gaps(outcomes.energy_drift),
        }
        variables = {
            name: (
                self._dimensions(name, values.ndim - 1),
                values.reshape(*self.axes.shape, *values.shape[1:]),
            )
            for name, values in columns.items()
        }
        coords: dict[str, Any] = {
            name: (dimension, labels(values))
            for dimension, each in self.axes.dimensions.items()
            for name, values in each.items()
        }
        dataset = xr.Dataset(
            variables, coords | ({} if self._saved is None else self._saved.coords)
        )
        if self._has_run.any():
            dataset.attrs["engine"] = ", ".join(_ENGINES[self._has_run])
        attach_notes(dataset, self.notes)
        return dataset

    def _dimensions(self, name: str, ndim: int) -> list[str]:
        named = () if self._saved is None else self._saved.dimensions.get(name, ())
        others = (f"{name}_axis_{i}" for i in range(ndim - len(named)))
        return [*self.axes.dimensions, *named, *others]

    @property
    def _is_ok(self) -> np.ndarray:
        """A member that reached its end during a runaway has that cause, but no bad step."""
        return self.done & ~self.invalid & (self.outcomes.failed_step < 0)

    def _with_gaps(self, values: np.ndarray) -> np.ndarray:
        good = self._is_ok
        if good.all():
            return values
        return np.where(good.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)
