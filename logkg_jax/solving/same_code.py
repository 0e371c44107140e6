"""Giving a loaded run its Python equation, expansion and scheme again, if they are its own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from logkg_jax.base.arguments import check_type
from logkg_jax.base.arrays import by_path, is_key, is_traced
from logkg_jax.base.errors import refuse
from logkg_jax.base.results import attach_notes, attached_notes
from logkg_jax.files.trees import as_arrays
from logkg_jax.model.equation import terms_of
from logkg_jax.model.klein_gordon import name_of
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.subclasses import with_aux
from logkg_jax.schemes.without_code import name_of_scheme
from logkg_jax.solving.same_functions import differs_beyond_rounding
from logkg_jax.stepping.provenance import (
    code_rows,
    lost_code,
    provenance_of,
    python_code,
    with_provenance,
)
from logkg_jax.stepping.solution import Solution


def with_code(past: Solution, given: dict[str, Any], strict: bool) -> Solution:
    """`past`, with those of the `"equation"`, `"expansion"` and `"scheme"` that are not `None`."""
    given, lost = {name: x for name, x in given.items() if x is not None}, lost_code(past)
    if missing := [name for name in lost if name not in given]:
        raise ValueError(
            f"The run's {' and its '.join(missing)} was Python code, of which a file keeps only "
            f"the name. Give it again: resume(..., {', '.join(f'{name}=...' for name in missing)})."
        )
    if not given:
        return past
    if "expansion" in given and past.problem.expansion is None:
        raise ValueError("expansion must be left out: the run to be resumed had none.")
    scheme = given.get("scheme", past.scheme)
    check_type("scheme", scheme, Scheme, "a scheme")
    if name_of_scheme(scheme) != name_of_scheme(past.scheme):
        raise ValueError(_complaint("scheme", f"is no {name_of_scheme(past.scheme)}"))
    problem = past.problem.replace(**{name: given[name] for name in given.keys() - {"scheme"}})
    now = with_own_aux(dataclasses.replace(past, problem=problem, scheme=scheme))
    if not is_traced(now) and not np.ndim(now.status.code) and now.status.failure().ok:
        for name in given:
            if reason := _difference(past, now, name, is_lost=bool(lost)):
                refuse(_complaint(name, reason), strict)
    attach_notes(now, attached_notes(past))
    return with_provenance(now, provenance_of(past))


def with_own_aux(solution: Solution) -> Solution:
    """`solution`, whose state has its scheme's own classes where a file has made dicts of them."""
    if (state := solution.state).aux is None:
        return solution

    def first_aux() -> Any:
        return with_aux(solution.scheme, solution.problem, state.replace(aux=None), solution.dt).aux

    like, kept = jax.eval_shape(first_aux), by_path(state.aux)
    if by_path(like).keys() != kept.keys():
        raise ValueError(_complaint("scheme", "has another aux"))

    def restored(path: str, kind: Any) -> Any:
        if is_key(kept[path]):
            return kept[path]
        if not jnp.issubdtype(kind.dtype, jax.dtypes.prng_key):
            return kept[path].astype(kind.dtype)
        return jax.random.wrap_key_data(kept[path], impl=jax.random.key_impl(first[path]))

    has_keys = any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in jax.tree.leaves(like))
    first = by_path(first_aux()) if has_keys else {}
    leaves = [restored(*each) for each in by_path(like).items()]
    aux = jax.tree.unflatten(jax.tree.structure(like), leaves)
    return dataclasses.replace(solution, state=state.replace(aux=aux))


def has_other_code(earlier: Solution, later: Solution) -> bool:
    """Whether the Python code of a `later` segment is seen not to be the `earlier` one's."""
    if lost_code(later) or is_traced(earlier):
        return False
    now = with_own_aux(dataclasses.replace(earlier, problem=later.problem, scheme=later.scheme))
    is_lost = bool(lost_code(earlier))
    names = python_code(later.problem, later.scheme)
    return any(_difference(earlier, now, name, is_lost=is_lost) for name in names)


def kept_form(solution: Solution, name: str) -> tuple[str, dict[str, Any]]:
    """The name and the numbers that a file keeps of its equation, expansion or scheme."""
    equation = solution.problem.equation
    if name == "equation":
        names = " + ".join(map(name_of, terms_of(equation)))
        return names, by_path(as_arrays(equation.parameters))
    return repr(solution.scheme if name == "scheme" else solution.problem.expansion), {}


def _difference(past: Solution, now: Solution, name: str, *, is_lost: bool) -> str | None:
    (old_name, old), (new_name, new) = kept_form(past, name), kept_form(now, name)
    if old.keys() != new.keys():
        return f"has other parameters than {[*past.problem.equation.parameters]}"
    for key in old:
        # Another machine may round a medium differently.
        if old[key].shape != new[key].shape or not np.allclose(old[key], new[key], 1e-12, 1e-14):
            return f"has another {key}"
    samples = provenance_of(past).samples
    before = ((samples and samples.code) or {}).get(name) if is_lost else _rows(past, name)
    if before is None:
        return None if old_name == new_name else f"is not {old_name}"
    is_other = differs_beyond_rounding(_rows(now, name), before, before[:, :1], now.state).any()
    return "gives other values" if is_other else None


def _rows(solution: Solution, name: str) -> np.ndarray:
    return code_rows(name, solution.problem, solution.scheme, solution.state, solution.dt)


def _complaint(name: str, reason: str) -> str:
    return (
        f"{name} must be the one that the run had, but {reason}. To go on with another, begin a "
        "new run from scheme.restart(problem, dt, u, v, t)."
    )
