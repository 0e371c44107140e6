"""Checks of the options that several pictures take."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from logkg_jax.base.arguments import choice, must_be, numbers


def check_keywords(
    what: str, given: Collection[str], function: Callable[..., Any], *others: str
) -> None:
    """Refuse a keyword that is neither one of `function`'s nor among `others`."""
    parameters = inspect.signature(function).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for keyword in given:
        choice(f"each keyword for {what}", keyword, [*known, *others])


def choices(name: str, given: Any, options: Collection[str], default: Collection[str]) -> list[str]:
    """One of `options` or a list of them, as a list. `None` gives the default."""
    if given is None:
        return list(default)
    listed = given if isinstance(given, list | tuple) and given else [given]
    return [choice(name, each, options) for each in listed]


def checked_limits(limits: Any) -> tuple[float, float] | None:
    """The ends of a scale, if they are given."""
    if limits is None:
        return None
    ends = numbers("limits", limits, real=True)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(must_be("limits", "(low, high) with low < high", limits))
    return float(ends[0]), float(ends[1])
