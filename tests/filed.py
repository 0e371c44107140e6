"""What the tests of files share: one small problem, so that little is compiled."""

import contextlib
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import lump, press_ctrl_c
from logkg_jax.stepping import run

SCHEME = lk.Leapfrog()


def peak(problem, state):
    return {"top": jnp.abs(state.u).max(), "parts": (state.u[:2], [1j * state.t])}


def options(limit=9.0, every=4, ts=None):
    """The record and stop_when of every run, with numbers that compile nothing new."""
    record = {"peak": lk.Record(peak, every=None if ts else every, ts=ts)}
    return {"record": record, "stop_when": lambda problem, state: state.t > limit}


def solve(problem=None, **changes):
    arguments = {"t_final": 2.3, "dt": 0.1, "saveat": lk.SaveAt(every=5), **options(), **changes}
    return lk.solve(problem or lump(), SCHEME, **arguments)


unbroken = functools.cache(solve)


def assert_same(actual, expected):
    """Two pytrees have one structure, and the same types and bits in every leaf."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    pairs = zip(jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True)
    for (path, found), wanted in pairs:
        found, wanted = np.asarray(found), np.asarray(wanted)
        np.testing.assert_array_equal(found, wanted, jax.tree_util.keystr(path), strict=True)


@contextlib.contextmanager
def ended_after(count, end=press_ctrl_c, module=run):
    """Call `end` when progress is shown for the `count`-th time."""
    calls = itertools.count(1)
    bar = contextlib.nullcontext(lambda done, note="": next(calls) == count and end())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "progress_bar", lambda *_: bar)
        yield


def interrupt(path, after=12, **changes):
    with ended_after(after), pytest.raises(lk.Interrupted, match=r"resume\(") as caught:
        solve(output=path, **changes)
    return caught.value.solution
