"""A family of problems: a problem with some values replaced, or a user's function of them."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from logkg_jax.base.arguments import choice, instance, must_be
from logkg_jax.model.problem import Problem

Family = Callable[..., Problem]


def family_of(
    problem: Problem | Family, argument: str, names: Collection[str], replaceable: Collection[str]
) -> Family:
    """The function from the values of `names`, which came in `argument`, to a problem."""
    if isinstance(problem, Problem):
        for name in names:
            choice(f"each name in {argument}", name, replaceable)
        return problem.replace
    if not callable(problem):
        raise TypeError(must_be("problem", "a Problem, or a function that returns one", problem))

    accepted = keywords(problem)
    for name in names:
        if accepted is not None:
            choice(
                f"each name in {argument}, as a keyword of the problem function,", name, accepted
            )
    try:
        inspect.signature(problem).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ValueError(f"{argument} must suit the problem function, but it is {error}.") from None

    def build(**values: Any) -> Problem:
        result = problem(**values)
        instance("the problem function's result", result, Problem, "a Problem")
        return result

    return build


def keywords(function: Family) -> list[str] | None:
    """The names that `function` takes, or `None` if it takes any."""
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
