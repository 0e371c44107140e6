"""The README's example runs, and finds what it should."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_readme_example(tmp_path):
    script = tmp_path / "example.py"
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    script.write_text(code, "utf-8")
    names = runpy.run_path(str(script))
    assert abs(names["fixed"].u[-1] - names["sol"].u[-1]).max() < 1e-11
    assert names["runs"]["ok"].all()
    assert names["result"].values["lam"] == pytest.approx(-0.5, abs=1e-3)


def test_demo_draws_its_picture(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["example_2.py", str(tmp_path / "demo.png")])
    runpy.run_path(str(ROOT / "examples" / "example_2.py"))
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
