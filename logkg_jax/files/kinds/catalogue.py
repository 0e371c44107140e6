"""The fixed list of what a file can hold."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from logkg_jax.base.arguments import must_be
from logkg_jax.base.arrays import is_traced
from logkg_jax.base.result import attach_notes
from logkg_jax.files.document import Document
from logkg_jax.files.kinds import datasets, fits, problems, solutions
from logkg_jax.files.reading import UnreadableFile
from logkg_jax.files.stored import StoredArray
from logkg_jax.model.problem import Problem
from logkg_jax.stepping.solution import Solution
from logkg_jax.studies.convergence import Convergence
from logkg_jax.studies.fitting.observations import Observations
from logkg_jax.studies.fitting.result import FitResult

_WRITERS: dict[type, Callable[[Any], Document]] = {
    Solution: solutions.solution_document,
    FitResult: fits.fit_document,
    Convergence: datasets.convergence_document,
    Observations: fits.observations_document,
    Problem: problems.problem_document,
}
_READERS: dict[str, Callable[[Document], Any]] = {
    "sweep": datasets.get_sweep,
    "fit": fits.get_fit,
    "convergence": datasets.get_convergence,
    "observations": fits.get_observations,
    "problem": problems.get_problem,
}


def document_of(result: Any) -> Document:
    """`result`, ready to be written."""
    if is_traced(result):
        raise TypeError("result is traced. Return it from the JAX transformation, then save it.")
    if "xarray" in sys.modules and isinstance(result, sys.modules["xarray"].Dataset):
        return datasets.sweep_document(result)
    for kind, writer in _WRITERS.items():
        if isinstance(result, kind):
            return writer(result)
    kinds = "a Solution, a sweep's Dataset, a FitResult, a Convergence, Observations or a Problem"
    raise TypeError(must_be("result", kinds, result))


def result_of(document: Document, path: Path, lazy: bool | None = None) -> Any:
    """What the document from `path` holds."""
    with _known_names(document, path):
        if document.kind == "solution":
            result = solutions.get_solution(document, lazy)
        else:
            result = _READERS[document.kind](document)
    attach_notes(result, document.notes)
    return result


def loaded(document: Document, path: Path, lazy: bool | None = None) -> Any:
    """`result_of`, with the files closed unless some of its arrays stay on disk."""
    with contextlib.ExitStack() as closing:
        closing.callback(document.close)
        result = result_of(document, path, lazy)
        if any(isinstance(leaf, StoredArray) for leaf in jax.tree.leaves(result)):
            closing.pop_all()
        return result


@contextlib.contextmanager
def _known_names(document: Document, path: Path) -> Iterator[None]:
    """The checksums hold, so what is not understood is a later release's addition."""
    try:
        yield
    except (KeyError, TypeError) as error:
        cause = (
            f"it is from logkg_jax {document.written_by}, and holds something that this release "
            f"does not know ({error}). Upgrade logkg-jax"
        )
        raise UnreadableFile(path, cause) from error
