"""What a run with an output means to keep, and whether a resumed one asks for the same."""

import dataclasses
from typing import Any

import numpy as np

from logkg_jax.base.arguments import must_be
from logkg_jax.files.document import Document
from logkg_jax.files.kinds.provenance import schedule_settings
from logkg_jax.files.kinds.records import get_record
from logkg_jax.files.unfinished import series_of
from logkg_jax.stepping.plan import Outputs
from logkg_jax.stepping.provenance import provenance_of
from logkg_jax.stepping.solution import Solution


def require_rising(outputs: Outputs) -> None:
    """Entries are written in the order in which the run meets them."""
    for when in outputs.schedules:
        if when.ts is not None and (np.diff(when.ts) <= 0).any():
            raise ValueError(
                must_be("ts", "in rising order in a run with output", when.ts.tolist())
            )


def continued(past: Solution, given: Outputs, has_saveat: bool, has_new_end: bool) -> Outputs:
    """The outputs with which the file's run goes on. Only a new end allows new times."""
    planned, names = provenance_of(past).planned, [*past.records]
    if given.record.keys() != {*names}:
        raise ValueError(
            f"record must have the run's own entries, {names}, but had {[*given.record]}. "
            "A file holds no functions, so give them again."
        )
    saveat = given.saveat if has_saveat or planned is None else planned.saveat
    record = {name: given.record[name] for name in names}
    outputs = dataclasses.replace(given, saveat=saveat, record=record)
    if planned is None:
        return outputs
    if not past.stopped:
        planned.require_stop_when(given.stop_when)
    pairs = {"saveat": (planned.saveat, saveat)}
    pairs |= {f"record[{n!r}]": (when, given.record[n].when) for n, when in planned.records.items()}
    for name, pair in pairs.items():
        before, now = map(schedule_settings, pair)
        if not has_new_end and before != now:
            raise ValueError(
                f"{name} must keep the run's own times, {_shown(before)}, but had "
                f"{_shown(now)}. To change them, give t_final too."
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


def _shown(settings: dict[str, Any]) -> str:
    if "ts" in settings:
        return f"ts={np.array2string(np.array(settings['ts']), threshold=6, separator=', ')}"
    return f"every={settings['every']}"
