"""A family of problems: a problem with some values replaced, or a user's function of them."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from logkg_jax.base.arguments import check_type, choice, must_be
from logkg_jax.model.problem import CONSTANTS, FIELDS, PARTS, Problem

Family = Callable[..., Problem]
CLOCK_NAMES = ("t_final", "dt", "steps")
# What a sweep can vary, beside the equation's parameters and the keywords of a user's function.
SWEEPABLE = (*FIELDS, *PARTS, *CLOCK_NAMES)


def family_of(
    problem: Problem | Family, argument: str, names: Collection[str], known: Collection[str]
) -> Family:
    """The function from the values of `names`, which came in `argument`, to a problem.

    A name is a keyword of the user's function, or else one of the equation's parameters or of the
    `known` names: those are replaced in the function's result, or left for the clock.
    """
    if not isinstance(problem, Problem) and not callable(problem):
        raise TypeError(must_be("problem", "a Problem, or a function that returns one", problem))
    own = [name for name in names if takes(problem, name)]

    def check_names(parameters: Collection[str]) -> None:
        options = {**dict.fromkeys([*parameters, *known]), **_keywords(problem)}
        for name in names:
            if name not in own:
                choice(f"each name in {argument}", name, options)

    replaced = [name for name in names if name not in own and name not in CLOCK_NAMES]
    if not callable(problem):
        if "equation" not in names:
            check_names(problem.equation.parameters)
    else:
        try:
            inspect.signature(problem).bind(**dict.fromkeys(own))
        except TypeError as error:
            # A misspelt keyword is the likelier cause.
            check_names(CONSTANTS)
            raise ValueError(
                f"{argument} must suit the problem function, but is {error}."
            ) from None

    def build(**values: Any) -> Problem:
        base = problem(**{name: values[name] for name in own}) if callable(problem) else problem
        check_type("the problem function's result", base, Problem, "a Problem")
        check_names(getattr(values.get("equation"), "parameters", base.equation.parameters))
        return base.replace(**{name: values[name] for name in replaced}) if replaced else base

    return build


def takes(problem: Problem | Family, name: str) -> bool:
    """Whether `problem` is a function with this keyword."""
    if not callable(problem):
        return False
    kinds = [parameter.kind for parameter in inspect.signature(problem).parameters.values()]
    takes_any = inspect.Parameter.VAR_KEYWORD in kinds and name not in CLOCK_NAMES
    return takes_any or name in _keywords(problem)


def _keywords(problem: Problem | Family) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(problem).parameters if callable(problem) else {}
    return {
        name: each
        for name, each in parameters.items()
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }
