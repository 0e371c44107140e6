"""The examples of inverse problems, against the truth that made their data."""

import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def run(name, folder, **smaller):
    script, picture = Path(__file__).parents[1] / "examples" / f"{name}.py", folder / "picture.png"
    found = runpy.run_path(str(script))["main"](str(picture), **smaller)
    assert picture.read_bytes().startswith(b"\x89PNG")
    return found


def test_each_analysis_is_nearer_the_truth_than_its_forecast(tmp_path):
    errors = run("four_d_var", tmp_path)
    pairs = zip(errors["analysis"], errors["forecast"], strict=True)
    assert [analysis < forecast / 2 for analysis, forecast in pairs] == [True] * 5


def test_nuts_agrees_with_the_fit(tmp_path):
    found = run("nuts", tmp_path, draws=1000)
    for name, truth in {"lam": -0.5, "width": 1.0}.items():
        (value, error), (mean, spread) = found[name]["fit"], found[name]["NUTS"]
        assert mean == pytest.approx(value, abs=0.15 * error)
        assert spread == pytest.approx(error, rel=0.1)
        assert mean == pytest.approx(truth, abs=3 * spread)
