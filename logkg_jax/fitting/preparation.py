"""From `fit`'s arguments to a search."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from logkg_jax.base.arguments import check_type, choice, must_be, numbers, positive_number
from logkg_jax.base.arrays import Scalar, is_traced
from logkg_jax.base.closure import Closure
from logkg_jax.base.labels import AXES, Labelled
from logkg_jax.fitting.discretisation import model_errors
from logkg_jax.fitting.forward import ForwardModel
from logkg_jax.fitting.minimisers import Minimiser
from logkg_jax.fitting.misfit import Misfit
from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.search import Search
from logkg_jax.fitting.stages import Course, choose_windows
from logkg_jax.fitting.unknowns import Unknown, Unknowns
from logkg_jax.model.family import Family, family_of, takes
from logkg_jax.model.problem import TRACEABLE, Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.space.grid import as_plain_fields, in_axis_order
from logkg_jax.stepping.probes import Probes

# Without σ the search still needs a scale for the noise: this share of the data's size.
_NOMINAL_NOISE = 0.01


class Setup:
    """A model, its unknowns and its data, checked against each other."""

    def __init__(
        self,
        problem: Problem | Family,
        scheme: Scheme,
        data: Observations,
        guess: Any,
        dt: Scalar,
        strict: bool = True,
    ) -> None:
        check_type("scheme", scheme, Scheme, "a scheme, such as CNFD()")
        check_type(
            "observations", data, Observations, "Observations, such as Observations.read(path)"
        )
        if not isinstance(guess, Mapping) or not guess:
            raise TypeError(must_be("guess", 'a dict such as {"lam": -0.3}', guess))
        if is_traced(problem, dict(guess), dt):
            raise TypeError("fit cannot run inside a JAX transformation.")
        self.scheme, self.observations, self.dt = scheme, data, positive_number("dt", dt)
        self.strict = strict
        self.family = family_of(problem, "guess", guess, TRACEABLE)
        values = _starting_values(problem, self.family, guess, np.iscomplexobj(data.u))
        self.grid = self.family(**values).grid
        for name, value in values.items():
            if value.shape == self.grid.shape and not callable(guess[name]):
                # This refuses a guess that lies on other nodes.
                as_plain_fields(f"guess[{name!r}]", guess[name], self.grid)
        Probes(data.x).inside(self.grid)
        self.unknowns = Unknowns(tuple(Unknown.like(*item, self.grid) for item in values.items()))
        self.start = self.unknowns.vector(values)
        # The search starts from fields that vanish on Dirichlet walls, whatever the guess is there.
        state = scheme.init(self.family(**self.unknowns.values(self.start)), self.dt, strict=strict)
        if np.iscomplexobj(state.u) and not np.iscomplexobj(data.u):
            raise ValueError(
                "u must be complex, as the problem's field is, but the data were real."
            )

        size = np.sqrt(np.mean(np.abs(data.u[data.present]) ** 2))
        self.unit = (_NOMINAL_NOISE * size or 1.0) if data.sigma is None else 1.0
        sigma = np.where(data.present, self.unit if data.sigma is None else data.sigma, np.inf)
        self.weights = 1 / sigma

    def plan(
        self, minimise: Minimiser, bounds: Any, smoothness: Any, windows: Any
    ) -> tuple[Course, Search]:
        """The stages of the fit, and its search at the guess."""
        data = self.observations
        given = _given_smoothness(smoothness, self.unknowns) / self.unit**2
        ends = choose_windows(windows, np.unique(data.t[data.present.any(axis=1)]))
        course = Course(minimise, ends, data.t, np.isnan(given), data.sigma is not None)
        limits = self.unknowns.limits({} if bounds is None else bounds, self.start, self.grid)
        return course, Search(self._misfit(np.nan_to_num(given)), self.start, *limits)

    def model_errors(self, search: Search) -> np.ndarray:
        """The grid's and the step's error in each reading, at the search's best point."""
        problem, data = self.family(**self.unknowns.values(search.best)), self.observations
        coarse = data.u - search.data_less_model
        return model_errors(problem, self.scheme, data, float(self.dt), coarse)

    def _misfit(self, smoothness: np.ndarray) -> Misfit:
        data, scheme = self.observations, self.scheme.specialize(self.grid, self.dt)
        return Misfit(
            unknowns=self.unknowns,
            build=Closure(lambda vector: self.family(**self.unknowns.values(vector)), self.start),
            grid=self.grid,
            forward=ForwardModel(scheme, data, self.dt, strict=self.strict),
            data=np.where(data.present, data.u, 0),
            weights=self.weights,
            smoothness=smoothness,
            anchor=self.start,
            pull=np.zeros_like(self.start),
        )


def _starting_values(
    problem: Problem | Family, family: Family, guess: Mapping[str, Any], data_are_complex: bool
) -> dict[str, np.ndarray]:
    fields = [name for name in guess if name in ("u0", "v0") and not takes(problem, name)]
    values = {
        name: given if name in fields else _plain(name, given) for name, given in guess.items()
    }
    if fields:
        sampled = dict(zip(("u0", "v0"), family(**values).initial_fields(), strict=True))
        values |= {name: sampled[name] * (1 + 0j if data_are_complex else 1) for name in fields}
    arrays = {name: np.asarray(numbers(f"guess[{name!r}]", values[name])) for name in values}
    if "eps" in arrays and not (arrays["eps"].real > 0).all():
        raise ValueError(must_be("guess['eps']", "positive", guess["eps"]))
    return arrays


def _plain(name: str, value: Any) -> Any:
    """A guess without its labels. One that lies along x, y or z is first put in that order."""
    given = Labelled.of(f"guess[{name!r}]", value)
    named = {key for dimension in given.dimensions for key in dimension}
    if named & set(AXES) and "t" not in named:
        given, _ = in_axis_order(given, given.values.ndim)
    return given.values


def _given_smoothness(smoothness: Any, unknowns: Unknowns) -> np.ndarray:
    """Each field's weight, or NaN where it is to be found."""
    names = [field.name for field, _ in unknowns.fields]
    if not names and not (np.isscalar(smoothness) and smoothness in ("auto", 0)):
        raise ValueError("smoothness applies to unknown fields, but guess has none.")
    by_name = smoothness if isinstance(smoothness, Mapping) else dict.fromkeys(names, smoothness)
    weights = dict.fromkeys(names, np.nan)
    for name, weight in by_name.items():
        choice("each name in smoothness", name, names)
        if isinstance(weight, str):
            choice("smoothness, if not a number,", weight, ["auto"])
        else:
            weights[name] = float(positive_number("smoothness", weight, or_zero=True))
    return np.array(list(weights.values()))
