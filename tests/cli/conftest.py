import json
import shlex
from pathlib import Path

import pytest

from logkg_jax.cli.main import main

# One shape and the cheapest scheme serve nearly every test, since each new one compiles.
RUN_FILE = """\
parameters.height = 1
equation = { lam = -0.5, eps = 0.05, source = "0.1 * sin(t) * exp(-x^2)" }
grid = { bounds = [-8, 8], cells = 64 }
initial.u0 = "height * exp(-x^2/2)"
scheme.name = "Leapfrog"
time = { t_final = 1, dt = 0.05 }
output.every = 5
record.top = { quantity = "probes", x = 0, measure = "min" }
stop.above = 50
"""


@pytest.fixture
def logkg(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that has a.toml, and gives its two streams."""
    monkeypatch.chdir(tmp_path)
    Path("a.toml").write_text(RUN_FILE)

    def call(command, code=0):
        returned, (out, err) = main(shlex.split(command)), capsys.readouterr()
        assert returned == code, err
        assert all(line.startswith("logkg: ") for line in err.splitlines())
        return json.loads(out) if "--json" in command and out else out, err

    return call
