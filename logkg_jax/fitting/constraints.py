"""What is known of the unknowns beside the data: their bounds, priors and smoothness."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from logkg_jax.base.arguments import choice, must_be, numbers, positive_number
from logkg_jax.fitting.unknowns import TreeUnknown, Unknown, Unknowns, split_name
from logkg_jax.model.sampling import on_grid
from logkg_jax.space.grid import as_plain_fields

# ln ε may fall this far below its guess. Without a floor, one long step would round ε to zero.
_LOG_DEPTH = 50


def limits(
    bounds: Mapping[str, tuple[Any, Any]], unknowns: Unknowns, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds of the vector, from `{name: (lower, upper)}`."""
    if not isinstance(bounds, Mapping):
        raise TypeError(must_be("bounds", 'a dict such as {"lam": (-1, 0)}', bounds))
    given = _for_each("bounds", bounds, unknowns.members)
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    for each, part in unknowns:
        if given.get(each.name) is not None:
            lower[part], upper[part] = _bounds_of(each, given[each.name])
        if ((start[part] < lower[part]) | (start[part] > upper[part])).any():
            raise ValueError(f"guess[{each.name!r}] must lie within its bounds, but did not.")
        if split_name(each.name)[0] == "damping":
            lower[part] = lower[part].clip(0)
    return np.maximum(lower, np.where(unknowns.is_logarithmic, start - _LOG_DEPTH, -np.inf)), upper


def gaussian_prior(
    prior: Mapping[str, tuple[Any, Any]], unknowns: Unknowns
) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's mean and 1/σ in its value's own units. Both are 0 where there is no prior."""
    if not isinstance(prior, Mapping):
        raise TypeError(must_be("prior", 'a dict such as {"lam": (-0.5, 0.1)}', prior))
    given = _for_each("prior", prior, unknowns.members)
    means, weights = np.zeros((2, len(unknowns.names)))
    for each, part in unknowns:
        if each.name not in given:
            continue
        label, pair = f"prior[{each.name!r}]", given[each.name]
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(must_be(label, "a pair (mean, sigma)", pair))
        means[part] = _entries(f"the mean in {label}", each, pair[0])
        sigma = _entries(f"the sigma in {label}", each, pair[1], for_both_parts=True)
        if not np.isfinite(means[part]).all():
            raise ValueError(must_be(f"the mean in {label}", "finite", pair[0]))
        if not (sigma > 0).all():
            raise ValueError(must_be(f"the sigma in {label}", "positive", sigma.min()))
        weights[part] = 1 / sigma
    return means, weights


def given_smoothness(
    smoothness: float | str | Mapping[str, float | str], unknowns: Unknowns
) -> np.ndarray:
    """Each field's weight, or NaN where it is to be found."""
    fields = [field for field, _ in unknowns.fields]
    if not fields and not (np.isscalar(smoothness) and smoothness in ("auto", 0)):
        raise ValueError("smoothness applies to unknown fields, but guess has none.")
    if not isinstance(smoothness, Mapping):
        smoothness = {field.name: smoothness for field in fields}
    weights = {field.name: np.nan for field in fields}
    for name, weight in _for_each("smoothness", smoothness, fields).items():
        if isinstance(weight, str):
            choice("smoothness, if not a number,", weight, ["auto"])
        else:
            weights[name] = float(positive_number("smoothness", weight, or_zero=True))
    return np.array(list(weights.values()))


def _for_each(argument: str, given: Mapping[str, Any], unknowns: Sequence[Unknown]) -> dict:
    """`given` by the unknowns' full names. `gain` stands for each `gain[i]` that has no entry."""
    keywords = {each.name: split_name(each.name)[0] for each in unknowns}
    for name in given:
        choice(f"each name in {argument}", name, dict.fromkeys([*keywords, *keywords.values()]))
    shared = {name: given[keyword] for name, keyword in keywords.items() if keyword in given}
    return shared | {name: given[name] for name in keywords if name in given}


def _bounds_of(unknown: Unknown, given: Any) -> tuple[np.ndarray, np.ndarray]:
    label = f"bounds[{unknown.name!r}]"
    if unknown.is_complex:
        raise ValueError(f"{label} cannot be set: the unknown is complex.")
    try:
        lower, upper = given
    except (TypeError, ValueError):
        raise ValueError(must_be(label, "(lower, upper), with None for no bound", given)) from None
    lower = _entries(label, unknown, -np.inf if lower is None else lower)
    upper = _entries(label, unknown, np.inf if upper is None else upper)
    if unknown.is_logarithmic:
        with np.errstate(divide="ignore"):
            lower, upper = np.log(lower.clip(0)), np.log(upper.clip(0))
    if (lower >= upper).any():
        room = "(lower, upper) with room between"
        raise ValueError(
            must_be(label, f"{room}, above 0" if unknown.is_logarithmic else room, given)
        )
    return lower, upper


def _entries(label: str, unknown: Unknown, given: Any, *, for_both_parts: bool = False) -> Any:
    """A number for each of the unknown's entries, from one for all or a value of its own form."""
    if isinstance(unknown, TreeUnknown):
        is_number = np.isscalar(given)
        if not (is_number or unknown.has_form_of(given)):
            raise ValueError(
                f"{label} must be a number, or a pytree with the keys and shapes of the guess."
            )
        arrays = [given] * len(unknown.leaves) if is_number else unknown.arrays_of(given)
        pairs = zip(unknown.leaves, arrays, strict=True)
        return np.concatenate([_entries(label, *x, for_both_parts=for_both_parts) for x in pairs])

    if unknown.grid is not None:
        read = on_grid if callable(given) else as_plain_fields
        given = read(label, given, unknown.grid)
    is_real = for_both_parts or not unknown.is_complex
    try:
        array = np.asarray(given)
        array = array.astype(float if is_real else complex, casting="same_kind")
        array = np.broadcast_to(array, unknown.shape)
    except (TypeError, ValueError):
        kind = "a real number" if is_real else "a number"
        wanted = f"{kind} or of shape {unknown.shape}" if unknown.shape else kind
        found = f"had shape {np.shape(given)}" if hasattr(given, "shape") else f"was {given!r}"
        raise ValueError(f"{label} must be {wanted}, but {found}.") from None
    numbers(label, np.sign(array.real))
    if for_both_parts and unknown.is_complex:
        return np.tile(np.asarray(unknown.flatten(array))[: unknown.size // 2], 2)
    return unknown.flatten(array)
