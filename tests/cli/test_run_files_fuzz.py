"""Any run file gives the arguments of a command, or an error that names the key or the line."""

import collections
import copy
import re
import traceback
import warnings
from importlib import resources
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import logkg_jax as lk
from logkg_jax.cli.runfile.problem import STATES
from logkg_jax.cli.runfile.records import MEASURES, QUANTITIES
from logkg_jax.cli.runfile.runfile import KEYS, RunFile
from logkg_jax.cli.runfile.syntax import Override, parse_document, parse_value
from logkg_jax.schemes import SCHEMES

TEMPLATE = resources.files("logkg_jax.cli").joinpath("template.toml").read_bytes()
COMMANDS = (RunFile.solve_arguments, RunFile.sweep_arguments, RunFile.fit_arguments)
quick = settings(max_examples=300, derandomize=True, deadline=None, database=None)

WORDS = [*STATES, *SCHEMES, *QUANTITIES, *MEASURES, "neumann", "v", "", "\0"]
FORMULAS = ["width", "lam", "x", "t", "1/0", "0/0", "2i", "10^12", "sqrt(x)", "("]
NUMBERS = [0, 1, -1, 4, 0.5, 1e300, 1e-320, 2**62, float("inf"), float("nan")]
names = st.sampled_from(["from", "to", "count", "log", "lam", "width", "u0", "dt,cells", "1"])
any_values = st.recursive(
    st.sampled_from(WORDS) | st.sampled_from(FORMULAS) | st.sampled_from(NUMBERS) | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
    max_leaves=5,
)
INNER = {"record": ("highest",), "initial": ("1",)}
PATHS = [
    *((name, *INNER.get(name, ()), key) for name, keys in KEYS.items() for key in keys),
    *((name,) for name in KEYS),
    *(("sweep", "over", name) for name in ("width", "cells", "u0", "dt,cells")),
    *[("parameters", "width"), ("fit", "guess", "lam"), ("fit", "bounds", "lam")],
]
STARTS = [
    {"u0": "exp(-(x/width)^2)"},
    {"state": "QBall", "omega": 0.8},
    {"state": "PlaneWave", "amplitude": 1, "k": 0},
    {"state": "Noise", "amplitude": "width"},
]
# Values that are right in any combination, and where the arguments of `solve` then show them.
SOUND = {
    ("equation", "m2"): ([0.5, 2], lambda given: given["problem"].equation.m2),
    ("equation", "eps"): ([1e-3, 1e-9], lambda given: given["problem"].equation.eps),
    ("grid", "cells"): ([16, 100], lambda given: given["problem"].grid.cells[0]),
    ("grid", "laplacian"): (["fd2", "fd4"], lambda given: given["problem"].grid.laplacian),
    ("scheme", "name"): (list(SCHEMES), lambda given: type(given["scheme"]).__name__),
    ("scheme", "strict"): ([True, False], lambda given: given["strict"]),
    ("time", "t_final"): ([1, 2.5], lambda given: given["t_final"]),
    ("output", "every"): ([1, 7], lambda given: given["saveat"].every),
    ("time", "dt"): ([0.01, 0.02], lambda given: given["dt"]),
}


@pytest.fixture(scope="module")
def settings_with(tmp_path_factory):
    """The template's settings with other initial data, and enough for a sweep and a fit."""
    data = tmp_path_factory.mktemp("fuzz") / "data.csv"
    data.write_text("t,0.5\n0,1\n1,2\n")
    studies = {"fit": {"data": str(data), "guess": {"lam": -1}}, "sweep": {"over": {"lam": [-1]}}}
    return lambda start: parse_document(TEMPLATE) | studies | {"initial": [start]}


def refusal(work):
    """The message of an error that the package raised on purpose, or `None` if there was none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            work()
    except FileNotFoundError as error:
        return f"The data {error.filename} is missing."
    except (ValueError, TypeError) as error:
        # A label may have been put before another library's error, so the first cause counts.
        first = error
        while first.__cause__:
            first = first.__cause__
        origin = traceback.extract_tb(first.__traceback__)[-1]
        is_ours = Path(origin.filename).is_relative_to(Path(lk.__file__).parent)
        if not is_ours or not origin.line.startswith("raise "):
            raise
        message = str(error)
    else:
        return None
    assert message.endswith((".", "?"))
    assert len(message) < 1000
    return message


def names_the_cause(message, path):
    """Whether it has the changed key, or else what that key has made wrong."""
    section, key = path[0], path[-1]
    causes = [rf"\b{name}\b" for name in key.split(",")]
    causes.append(rf"^{section}\.\S+ (or \S+ )?must be given")
    if section in ("parameters", "equation", "initial"):
        causes.append(r"^\[?initial\.1\b")
    if path == ("parameters",):
        causes.append(r"new parameter '.+'")
    if path == ("fit", "skiprows"):
        causes.append(r"data\.csv")
    return re.search("|".join(causes), message)


@pytest.mark.slow
def test_any_change_of_a_setting(settings_with):
    went_through = []

    @settings(quick, max_examples=600)
    @given(
        st.sampled_from(STARTS),
        st.sampled_from(PATHS),
        st.none() | any_values,
        st.sampled_from(COMMANDS),
    )
    def check(start, path, value, command):
        change = Override(path, copy.deepcopy(value))
        message = refusal(lambda: command(RunFile(settings_with(start), [change])))
        assert message is None or names_the_cause(message, path), message
        went_through.append(message is None)

    check()
    assert 0.2 < sum(went_through) / len(went_through) < 0.8


@settings(quick, max_examples=100)
@given(
    st.sampled_from(STARTS),
    st.fixed_dictionaries({}, optional={path: st.sampled_from(SOUND[path][0]) for path in SOUND}),
)
def test_sound_settings_reach_the_library(settings_with, start, changes):
    run_file = RunFile(settings_with(start), [Override(*change) for change in changes.items()])
    with warnings.catch_warnings(action="ignore"):
        arguments, *_ = (command(run_file) for command in COMMANDS)
    assert {path: SOUND[path][1](arguments) for path in changes} == changes


def test_any_damage_to_a_line():
    outcomes = collections.Counter()
    lines = [line.partition(b"#")[0].strip() for line in TEMPLATE.split(b"\n")]
    lines = [line for line in lines if line]

    @quick
    @given(
        st.integers(0, len(lines) - 1),
        st.integers(0, 40),
        st.integers(0, 4),
        st.binary(max_size=4) | st.text('[]{}"=.,\n#\\-e1 ', max_size=3).map(str.encode),
    )
    def check(number, start, length, inserted):
        line = lines[number][:start] + inserted + lines[number][start + length :]
        damaged = b"\n".join([*lines[:number], line, *lines[number + 1 :], b""])
        if message := refusal(lambda: parse_document(damaged)):
            # An open bracket or quote is noticed further on, but nothing is before it happens.
            found = re.match(r"Line (\d+), ", message)
            if found:
                assert number < int(found[1]) <= number + 2 + len(inserted), message
            elif "make no character" in message:
                assert "\ufffd" in line.decode(errors="replace"), message
                assert lines[number].partition(b" ")[0].decode() in message
            else:
                assert re.search("not a run file|at end of document", message), message
            outcomes["syntax"] += 1
        elif message := refusal(lambda: RunFile(parse_document(damaged)).solve_arguments()):
            assert re.search(rf"\b({'|'.join(KEYS)})\b|is not a section", message), message
            outcomes["settings"] += 1
        else:
            outcomes["sound"] += 1

    check()
    assert min(outcomes[kind] for kind in ("syntax", "settings", "sound")) >= 10, outcomes


@quick
@given(st.text("[]{}()\"'=.,\n#\\-:e01 x", max_size=20))
def test_any_value_of_a_flag_is_taken_unless_no_setting_could_be_it(text):
    message = refusal(lambda: parse_value(text))
    assert message is None or re.search("a date or a time|nested at most|too large", message)
