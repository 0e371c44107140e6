"""Joining the segments of a resumed run."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from logkg_jax.base.arguments import check_type
from logkg_jax.base.arrays import is_traced
from logkg_jax.base.modes import entry_point
from logkg_jax.base.results import attach_notes, attached_notes
from logkg_jax.solving.same_code import has_other_code, kept_form
from logkg_jax.stepping.clock import just_after, tolerance
from logkg_jax.stepping.energy import EnergyRange
from logkg_jax.stepping.outputs import Frame
from logkg_jax.stepping.provenance import provenance_of, with_provenance
from logkg_jax.stepping.saving import Series
from logkg_jax.stepping.solution import Solution, clock_so_far


@entry_point
def concatenate(*segments: Solution | Sequence[Solution]) -> Solution:
    """One solution from a run and its resumptions, given in order, singly or as a list.

    A frame that two segments share is kept once. A record has the entries of the segments that
    kept it.
    """
    parts = [x for each in segments for x in (each if isinstance(each, Sequence) else [each])]
    if not parts:
        raise ValueError("concatenate needs at least one solution.")
    for part in parts:
        check_type("each segment", part, Solution, "a Solution")
        if is_traced(part.t, part.clock) or np.ndim(part.status.code):
            raise ValueError("Each segment must be a single run whose times are not traced.")
    provenance = provenance_of(parts[-1])
    notes = {name: text for part in parts for name, text in attached_notes(part).items()}
    parts = [
        with_provenance(dataclasses.replace(part, clock=clock_so_far(part)), provenance_of(part))
        for part in parts
    ]
    for number, (earlier, later) in enumerate(itertools.pairwise(parts), start=1):
        _check_continues(earlier, later, number)

    first, last = parts[0], parts[-1]
    t, frames = _join(
        [Series(part.t, {name: getattr(part, name) for name in Frame._fields}) for part in parts]
    )
    names = dict.fromkeys(name for part in parts for name in part.records)
    whole = dataclasses.replace(
        last,
        t=t,
        **frames,
        records={n: _join([p.records[n] for p in parts if n in p.records]) for n in names},
        stats=jax.tree.map(lambda *counts: sum(counts), *(part.stats for part in parts)),
        clock=dataclasses.replace(last.clock, t_start=first.clock.t_start, first=first.clock.first),
        energy_range=functools.reduce(EnergyRange.joined, [part.energy_range for part in parts]),
    )
    attach_notes(whole, notes)
    return with_provenance(whole, provenance)


def _check_continues(earlier: Solution, later: Solution, number: int) -> None:
    follows = later.clock.first == earlier.clock.last
    if later.clock.first == 0 and later.clock.t_start != 0 and not follows:
        raise ValueError(
            f"Segment {number + 1} was begun with start, and so is another run. Continue a run "
            "with resume, or join the arrays yourself."
        )
    meets = np.isclose(later.clock.t_start, earlier.clock.t_final, tolerance(later.t), 0)
    if not (follows and meets) or later.dt != earlier.dt:
        raise ValueError(
            f"Each segment must begin where the one before ended, with the same dt. Segment "
            f"{number} ends at t = {earlier.clock.t_final:g} with dt = {earlier.dt:g}, and the "
            f"next begins at t = {later.clock.t_start:g} with dt = {later.dt:g}."
        )
    if is_traced(earlier.problem, earlier.scheme, later.problem, later.scheme):
        return
    if not eqx.tree_equal(_settings(earlier), _settings(later)) or has_other_code(earlier, later):
        raise ValueError(
            f"Segments must share one problem and scheme, but {number} and {number + 1} differ."
        )


def _settings(segment: Solution) -> tuple:
    """All but the functions, which a file does not keep."""
    problem = segment.problem
    parts = jax.tree.map(np.asarray, (problem.grid, problem.initial, problem.damping))
    forms = [kept_form(segment, name) for name in ("equation", "expansion", "scheme")]
    return parts, problem.source is None, forms


def _join(parts: list[Series]) -> Series:
    kept, latest = [], -np.inf
    for part in parts:
        t = np.asarray(part.t)
        new = t > latest
        kept.append(part if new.all() else jax.tree.map(lambda x, new=new: x[new], part))
        latest = max(latest, just_after(t))
    values = jax.tree.map(
        lambda *x: jnp.concatenate([*map(jnp.asarray, x)]), *(part.values for part in kept)
    )
    return Series(jnp.concatenate([part.t for part in kept]), values)
