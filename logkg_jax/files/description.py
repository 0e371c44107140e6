"""A file in a few lines, without its frames."""

from pathlib import Path

import numpy as np

from logkg_jax.base.summary import as_text, brief
from logkg_jax.files.document import FORMAT, Document
from logkg_jax.files.kinds.catalogue import result_of
from logkg_jax.files.unfinished import is_unfinished

Rows = list[tuple[str, str]]
_MOST_VALUES = 6


def description(document: Document, path: Path) -> str:
    """Its kind, versions and settings, and how far it has got."""
    rows = [("format", f"{FORMAT}, written by logkg_jax {document.written_by}")]
    if document.notes:
        rows.append(("notes", ", ".join(document.notes)))
    title = f"{path.name}: {document.kind}"
    if document.kind == "sweep":
        return as_text(title, [*rows, *_sweep_rows(document)])
    result = result_of(document, path, lazy=True)
    if document.kind == "solution":
        return as_text(title, [*rows, *result.summary_rows(), _progress(document)])
    if document.kind == "problem":
        parts = ("equation", "grid", "initial", "damping", "source")
        rows += [
            (name, brief(part)) for name in parts if (part := getattr(result, name)) is not None
        ]
        return as_text(title, rows)
    if document.kind == "fit":
        rows += [("equation", repr(result.problem.equation)), ("grid", repr(result.problem.grid))]
        rows.append(("scheme", f"{result.scheme!r}, dt = {result.dt:g}"))
    return f"{as_text(title, rows)}\n{result!r}"


def _progress(document: Document) -> tuple[str, str]:
    return "progress", f"unfinished: {how_far(document)}" if is_unfinished(document) else "finished"


def how_far(document: Document) -> str:
    """Where an unfinished run is. One that came out of a JAX transformation has lost its plan."""
    run, plan = document.settings["run"], document.settings.get("plan")
    if plan is None:
        return f"at t = {run['t_final']:g}"
    return (
        f"at t = {run['t_final']:g} of {plan['t_final']:g}, "
        f"step {run['last_step']} of {plan['last_step']}"
    )


def _sweep_rows(document: Document) -> Rows:
    rows: Rows = list(document.settings.get("call", {}).get("shown", {}).items())
    arrays = document.settings["arrays"]
    for each in filter(lambda each: each["coordinate"], arrays):
        values = document[each["variable"]].ravel().tolist()
        texts = [value if isinstance(value, str) else f"{value:g}" for value in values]
        if len(texts) > _MOST_VALUES:
            texts = [*texts[:2], "…", f"{texts[-1]} ({len(texts)} values)"]
        rows.append((each["name"], ", ".join(texts)))
    rows.append(("variables", ", ".join(each["name"] for each in arrays if not each["coordinate"])))
    if "status" in document.variables:
        status = document["status"]
        tally = ", ".join(f"{n} {name}" for name, n in zip(*np.unique_counts(status), strict=True))
        done = int((status != "pending").sum())
        state = "unfinished" if is_unfinished(document) else "finished"
        rows.append(("progress", f"{state}: {done} of {status.size} members ({tally})"))
    return rows
