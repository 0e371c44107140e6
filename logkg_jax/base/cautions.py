"""Warnings about runs that may mislead, and refusals of those that would."""

import inspect
import warnings


class AccuracyWarning(UserWarning):
    """The run can go ahead, but its result may be much less accurate than it looks."""


class ResolutionWarning(AccuracyWarning):
    """The grid or the step is too coarse for the field."""


def caution(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, pointing at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("logkg_jax.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def refuse(message: str, strict: bool) -> None:
    """Raise a `ValueError`, or with `strict=False` only warn."""
    if strict:
        raise ValueError(message)
    caution(message)
