"""A run's plan, and the samples of its functions."""

from typing import Any

import numpy as np

from logkg_jax.files.document import Document
from logkg_jax.stepping.clock import tolerance
from logkg_jax.stepping.provenance import Planned, Provenance, Samples
from logkg_jax.stepping.saving import SaveAt


def put_plan(document: Document, planned: Planned) -> None:
    """Add the planned end and the saved times."""
    document.settings["plan"] = {
        "t_final": float(planned.t_final),
        "last_step": planned.last,
        "saveat": schedule_settings(planned.saveat),
        "records": {name: schedule_settings(when) for name, when in planned.records.items()},
        "stop_when": planned.stop_when_from is not None,
        "stop_when_from": planned.stop_when_from,
    }


def put_samples(document: Document, samples: Samples) -> None:
    """Add the samples."""
    source, records = samples
    if source is not None or records:
        document.settings["samples"] = {
            "source": None if source is None else document.add("samples_source", source),
            "records": {n: document.add(f"samples_record_{n}", x) for n, x in records.items()},
        }


def get_provenance(document: Document) -> Provenance:
    """The plan and the samples, as far as the file has them."""
    planned = samples = None
    if plan := document.settings.get("plan"):
        # Of a condition with no known beginning, it is certain that it allowed the last step.
        since = plan.get("stop_when_from", max(document.settings["run"]["last_step"] - 1, 0))
        planned = Planned(
            t_final=np.float64(plan["t_final"]),  # type: ignore[arg-type]
            last=plan["last_step"],
            saveat=_schedule(plan["saveat"]),
            records={name: _schedule(each) for name, each in plan["records"].items()},
            stop_when_from=since if plan["stop_when"] else None,
        )
    if names := document.settings.get("samples"):
        source = None if names["source"] is None else document[names["source"]]
        samples = Samples(source, {name: document[n] for name, n in names["records"].items()})
    return Provenance(planned=planned, samples=samples)


def schedule_settings(when: SaveAt) -> dict[str, Any]:
    """One stream's times. Their type sets how near to a step they must be to count as on it."""
    if when.ts is None:
        return {"every": when.every}
    return {"ts": when.ts.tolist(), "type": "float32" if when.slack > tolerance() else "float64"}


def _schedule(settings: dict[str, Any]) -> SaveAt:
    if "ts" in settings:
        return SaveAt(ts=np.array(settings["ts"], settings["type"]))
    return SaveAt(every=settings["every"])
