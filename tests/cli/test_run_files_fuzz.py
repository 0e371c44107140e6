"""Any run file gives the arguments of a command, or an error that a user can act on."""

import copy
import re
import warnings
from importlib import resources

from hypothesis import given, settings
from hypothesis import strategies as st

from logkg_jax.cli.runfile.problem import STATES
from logkg_jax.cli.runfile.records import MEASURES, QUANTITIES
from logkg_jax.cli.runfile.runfile import KEYS, RunFile
from logkg_jax.cli.runfile.syntax import Override, parse_document, parse_value
from logkg_jax.schemes import SCHEMES

TEMPLATE = resources.files("logkg_jax.cli").joinpath("template.toml").read_bytes()
SETTINGS = parse_document(TEMPLATE)
quick = settings(max_examples=300, derandomize=True, deadline=None, database=None)

words = st.sampled_from([*STATES, *SCHEMES, *QUANTITIES, *MEASURES, "neumann", "v", "", "\0"])
formulas = st.sampled_from(["width", "lam", "x", "t", "1/0", "0/0", "2i", "10^12", "sqrt(x)", "("])
numbers = st.sampled_from([0, 1, -1, 4, 0.5, 1e300, 1e-320, 2**62, float("inf"), float("nan")])
names = st.sampled_from(["from", "to", "count", "log", "lam", "width", "u0", "dt,cells", "1"])
values = st.recursive(
    words | formulas | numbers | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
    max_leaves=5,
)
INNER = {"record": ("highest",), "initial": ("1",)}
paths = st.sampled_from(
    [(name, *INNER.get(name, ()), key) for name, keys in KEYS.items() for key in keys]
    + [(name,) for name in KEYS]
    + [("sweep", "over", name) for name in ("width", "cells", "u0", "dt,cells")]
    + [("parameters", "width"), ("fit", "guess", "lam"), ("fit", "bounds", "lam")]
)
starts = st.sampled_from(
    [
        {"u0": 1},
        {"state": "QBall", "omega": 0.8},
        {"state": "PlaneWave", "amplitude": 1, "k": 0},
        {"state": "Noise", "amplitude": "width"},
    ]
)


def complaint(work):
    """The message of an error that the command would print. Any other error escapes."""
    try:
        with warnings.catch_warnings(action="ignore"):
            work()
    except (ValueError, TypeError, OSError) as error:
        return error
    return None


def assert_clear(error):
    # Ours are sentences. Python's and NumPy's messages end with no mark.
    if isinstance(error, ValueError | TypeError):
        assert re.search(r"[.?]$", str(error)), error
        assert len(str(error)) < 1000


def check_commands(make):
    for command in (RunFile.solve_arguments, RunFile.sweep_arguments, RunFile.fit_arguments):
        assert_clear(complaint(lambda: command(make())))  # noqa: B023


@quick
@given(starts, st.lists(st.tuples(paths, st.none() | values), min_size=1, max_size=2))
def test_any_settings(tmp_path_factory, start, changes):
    data = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    data.write_text("t,0.5\n0,1\n1,2\n")
    base = SETTINGS | {"initial": [start], "fit": {"data": str(data), "guess": {"m2": 1}}}
    base["sweep"] = {"over": {"eps": [0.1]}}
    check_commands(lambda: RunFile(base, [Override(*each) for each in copy.deepcopy(changes)]))


@quick
@given(
    st.integers(0, len(TEMPLATE)),
    st.integers(0, 40),
    st.binary(max_size=4) | st.text('[]{}"=.,\n#\\-e1', max_size=6).map(str.encode),
)
def test_any_damage_to_the_text(start, length, inserted):
    damaged = TEMPLATE[:start] + inserted + TEMPLATE[start + length :]
    assert_clear(complaint(lambda: RunFile(parse_document(damaged)).solve_arguments()))


@quick
@given(st.text("[]{}()\"'=.,\n#\\-:e01 x", max_size=20))
def test_any_value_of_a_flag(text):
    assert_clear(complaint(lambda: parse_value(text)))
