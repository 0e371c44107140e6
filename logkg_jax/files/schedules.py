"""What a run with an output means to keep, and whether a resumed one asks for the same."""

from typing import Any

import numpy as np

from logkg_jax.base.arguments import must_be
from logkg_jax.files.document import Document
from logkg_jax.files.kinds.records import get_record
from logkg_jax.files.unfinished import series_of
from logkg_jax.stepping.clock import Clock, tolerance
from logkg_jax.stepping.plan import Outputs
from logkg_jax.stepping.saving import SaveAt


def plan_settings(clock: Clock, outputs: Outputs) -> dict[str, Any]:
    """The end and the saved times of a run."""
    return {
        "t_final": float(clock.t_final),
        "last_step": clock.last,
        "saveat": schedule_settings(outputs.saveat),
        "records": {name: schedule_settings(each.when) for name, each in outputs.record.items()},
        "stop_when": outputs.stop_when is not None,
    }


def schedule_settings(when: SaveAt) -> dict[str, Any]:
    """One stream's times. Their type sets how near to a step they must be to count as on it."""
    if when.ts is None:
        return {"every": when.every}
    return {"ts": when.ts.tolist(), "type": "float32" if when.slack > tolerance() else "float64"}


def require_rising(outputs: Outputs) -> None:
    """Entries are written in the order in which the run meets them."""
    for when in outputs.schedules:
        if when.ts is not None and (np.diff(when.ts) <= 0).any():
            raise ValueError(
                must_be("ts", "in rising order in a run with output", when.ts.tolist())
            )


def continued(past: Document, given: Outputs, has_saveat: bool, has_new_end: bool) -> Outputs:
    """The outputs with which the run in `past` goes on. Only a new end allows new times."""
    plan, names = past.settings.get("plan"), [each["name"] for each in past.settings["records"]]
    if given.record.keys() != {*names}:
        raise ValueError(
            f"record must have the run's own entries, {names}, but had {[*given.record]}. "
            "A file holds no functions, so give them again."
        )
    saveat = given.saveat if has_saveat or plan is None else _schedule(plan["saveat"])
    outputs = Outputs(saveat, {name: given.record[name] for name in names}, given.stop_when)
    if plan is None:
        return outputs
    if plan["stop_when"] and given.stop_when is None and not past.settings["run"]["stopped"]:
        raise ValueError(
            "The run had a stop_when, which a file does not keep. Give it again, or to go on "
            "without, give stop_when=lambda problem, state: False."
        )
    planned = {"saveat": (plan["saveat"], saveat)}
    planned |= {f"record[{n!r}]": (plan["records"][n], outputs.record[n].when) for n in names}
    for name, (before, now) in planned.items():
        if not has_new_end and before != schedule_settings(now):
            raise ValueError(
                f"{name} must keep the run's own times, {_shown(before)}, but had "
                f"{_shown(schedule_settings(now))}. To change them, give t_final too."
            )
    return outputs


def require_same_records(past: Document, now: Document) -> None:
    """New entries must fit the old ones."""
    for before, after in zip(past.settings["records"], now.settings["records"], strict=True):
        forms = [_form(past, before), _form(now, after)]
        if forms[0] != forms[1]:
            raise ValueError(
                f"record[{before['name']!r}] must give what it gave before, {forms[0]}, "
                f"but gave {forms[1]}."
            )


def _form(document: Document, record: dict[str, Any]) -> Any:
    def leaf(name: str) -> str:
        data = series_of(document)[name].data
        return f"{name}: {'complex' if data.dtype.kind == 'c' else 'real'}{list(data.shape[1:])}"

    return get_record(record, leaf).values


def _schedule(settings: dict[str, Any]) -> SaveAt:
    if "ts" in settings:
        return SaveAt(ts=np.array(settings["ts"], settings["type"]))
    return SaveAt(every=settings["every"])


def _shown(settings: dict[str, Any]) -> str:
    if "ts" in settings:
        return f"ts={np.array2string(np.array(settings['ts']), threshold=6, separator=', ')}"
    return f"every={settings['every']}"
