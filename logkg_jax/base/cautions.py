"""Warnings about runs that may mislead, and refusals of those that would."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from logkg_jax.base.arrays import is_traced


class AccuracyWarning(UserWarning):
    """The run can go ahead, but its result may be much less accurate than it looks."""


class ResolutionWarning(AccuracyWarning):
    """The grid or the step is too coarse for the field."""


class Requirement(NamedTuple):
    """A condition of `strict` runs, which may be traced, and what to say if it does not hold."""

    holds: Any
    complaint: Callable[[], str]


def caution(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, pointing at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("logkg_jax.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def refuse(message: str, strict: bool) -> None:
    """Raise a `ValueError`, or with `strict=False` only warn."""
    if strict:
        raise ValueError(f"{message} To study such a run, pass strict=False.")
    caution(message)


def refuse_unmet(requirements: Iterable[Requirement], strict: bool) -> None:
    """`refuse` for the first that is known not to hold. Traced ones are left to the status."""
    unmet = (each for each in requirements if not is_traced(each.holds) and not each.holds)
    if first := next(unmet, None):
        refuse(first.complaint(), strict)
