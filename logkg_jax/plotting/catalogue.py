"""Which pictures each kind of result has, and which of them suits it best."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from logkg_jax.base.arguments import choice, must_be
from logkg_jax.base.arrays import is_traced
from logkg_jax.diagnostics.orders import Convergence
from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.result import FitResult
from logkg_jax.model.problem import Problem
from logkg_jax.plotting import fields, fitted, records, traces
from logkg_jax.plotting.drift import drift
from logkg_jax.plotting.frames import good_rows, stack_of
from logkg_jax.plotting.options import check_keywords
from logkg_jax.plotting.probe_map import probe_map
from logkg_jax.plotting.quantity import PARTS
from logkg_jax.plotting.sheet import Sheet
from logkg_jax.plotting.waveforms import Waveforms
from logkg_jax.stepping.saving import Series
from logkg_jax.stepping.solution import Solution

Builder: TypeAlias = Callable[..., Sheet]

# A 1D run with fewer frames than this is drawn as profiles.
_MIN_SPACETIME_FRAMES = 12


def sheet_for(result: Any, kind: str | None, options: dict[str, Any]) -> Sheet:
    """The picture of this `kind`. A part, such as "phase", stands for the default one of it."""
    require_one_concrete(result)
    default, kinds = _pictures(result, options)
    if kind is not None:
        parts = PARTS if isinstance(result, Solution | Problem) else {}
        if choice("kind", kind, [*kinds, *parts]) in parts:
            kind, options = None, {**options, "part": kind}
    build = default if kind is None else kinds[kind]
    name = next((f"kind={name!r}" for name in kinds if kinds[name] is build), "this picture")
    check_keywords(name, options, build, "kind", "ax", "figsize")
    sheet = build(result, **options)
    if isinstance(result, FitResult) and kind is None:
        return fitted.with_fields_below(sheet, result)
    return sheet


def require_one_concrete(result: Any) -> None:
    """Refuse a result that is traced, or that holds a batch."""
    if isinstance(result, Solution | Problem | Series) and is_traced(result):
        raise TypeError(
            "A traced result cannot be drawn. Return it from jit, vmap or grad, and draw it then."
        )
    shape: tuple[int, ...] = ()
    if isinstance(result, Solution):
        shape = np.shape(result.status.code)
    elif isinstance(result, Problem):
        shape = np.shape(result.equation.lam)
    elif isinstance(result, Series):
        shape = np.shape(result.t)[:-1]
    if shape:
        raise ValueError(
            f"A picture shows one {type(result).__name__}, but this is a batch of shape {shape}. "
            "Pick a member, as in jax.tree.map(lambda x: x[0], batch)."
        )


def _pictures(result: Any, options: dict[str, Any]) -> tuple[Builder, dict[str, Builder]]:
    """The default picture, and all that have a name."""
    if isinstance(result, Solution | Problem):
        return _field_pictures(result, options)
    if isinstance(result, Series):
        return records.series, {"records": records.series}
    if isinstance(result, Observations | FitResult):
        kinds: dict[str, Builder] = {"traces": traces.traces, "map": probe_map}
        if isinstance(result, FitResult):
            kinds["field"] = fitted.fitted_fields
        count = len(Waveforms.of(result, options.get("probes")).x)
        return kinds["traces" if count <= traces.MAX_STACKED else "map"], kinds
    if isinstance(result, Convergence):
        from logkg_jax.plotting.orders import errors

        return errors, {"errors": errors}
    return _sweep_pictures(result)


def _field_pictures(
    result: Solution | Problem, options: dict[str, Any]
) -> tuple[Builder, dict[str, Builder]]:
    ndim = (result if isinstance(result, Problem) else result.problem).grid.ndim
    kinds: dict[str, Builder] = {"profiles": fields.profiles}
    if ndim > 1:
        kinds["map" if ndim == 2 else "slices"] = fields.planes
    if isinstance(result, Solution):
        kinds |= {"spacetime": fields.spacetime, "drift": drift, "records": records.records}
    if ndim > 1:
        return fields.planes, kinds
    if isinstance(result, Problem) or "t" in options:
        return fields.profiles, kinds
    good_frames = len(good_rows(result, stack_of(result, "u")))
    return fields.spacetime if good_frames >= _MIN_SPACETIME_FRAMES else fields.profiles, kinds


def _sweep_pictures(result: Any) -> tuple[Builder, dict[str, Builder]]:
    import xarray as xr

    from logkg_jax.plotting.sweeps import measures, outcomes

    if not isinstance(result, xr.Dataset | xr.DataArray):
        known = "a Solution, Problem, Series, Observations, FitResult, Convergence or sweep"
        raise TypeError(must_be("result", known, result))
    kinds: dict[str, Builder] = {style: partial(measures, style) for style in ("lines", "map")}
    return partial(measures, None), {**kinds, "status": outcomes}
