"""Bad input takes one line and its own exit code, and a bug is not blamed on it."""

import errno
import re
from pathlib import Path

import jax.numpy as jnp
import pytest

from logkg_jax.cli.main import main

FIXTURES = Path(__file__).parents[1] / "format_1"
pytestmark = pytest.mark.usefixtures("no_trial")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "Missing command. See `logkg --help`."),
        ("swep a.toml", "Did you mean 'sweep'?"),
        ("run a.toml --t_finl 2", "Did you mean '--t-final'? See `logkg run --help`."),
        ("run a.toml --over lam=1", "No such option"),
        ("run a.toml --t-fin 2", "No such option"),
        ("run a.toml --lam", "requires an argument"),
        ("run a.toml --lam --eps 1", "'--lam' needs a value before '--eps'"),
        ("run a.toml -o --json", "'--output' needs a value before '--json'"),
        ("run a.toml -o b.nc --no-output", "only one of --output and --no-output"),
        ("run a.toml b.toml", "extra argument (b.toml)"),
        ("run a.toml -o=a.png", "/a.png: results are NetCDF"),
        ("resume a.nc --every x", "'--every': 'x' is not a valid integer"),
        ("paper --table 4", "'--table': 4 is not in the range"),
        ("info", "Missing argument 'FILE'"),
        ("run a.toml --scheme cnfdd", "Did you mean 'CNFD'?"),
        ("run a.toml --set grid.cell=8", "Did you mean 'cells'?"),
        ("run a.toml --set grid", "must have the form SECTION.KEY=X"),
        ("run a.toml --m2=", "--m2: The value is empty"),
        ("run a.toml --cells 10^12", "would need 100.0 TB"),
        ("run a.toml -o nowhere/a.nc", "there is no folder"),
        ("run a.toml --no-output --t-final 1e8", "with --every N"),
        ("run a.toml -o a.png", "end the name in .nc"),
        ("run", "logkg init"),
        ("run b.toml", "b.toml: No such file"),
        ("run .", "Is a directory"),
        ("fit a.toml --guess lam=-1 --data a.toml", "a.toml, line"),
        ("resume a.toml", "such as a.nc"),
        ("resume A.TOML", "such as A.nc"),
        ("info /", "it is a folder"),
        ("info a.toml", "not written by logkg_jax"),
        ("plot a.toml -o a.pgn", "Did you mean '.png'?"),
        ("plot a.toml -o a.gif", "Only a run can be animated"),
        ("plot a.toml --dpi 1e6", "from 1 to 1200"),
    ],
)
def test_a_mistake_takes_one_line_and_leaves_nothing(logkg, command, message):
    out, err = logkg(command, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert [path.name for path in Path().iterdir()] == ["a.toml"]


@pytest.mark.parametrize("command", ["info", "resume", "plot", "run a.toml --initial-file"])
def test_a_truncated_result_is_refused_by_name(logkg, command):
    Path("cut.nc").write_bytes((FIXTURES / "run.nc").read_bytes()[:-100])
    assert "cut.nc: it is truncated" in logkg(f"{command} cut.nc", 2)[1]


@pytest.mark.slow
def test_a_bug_is_not_blamed_on_the_input(logkg, monkeypatch):
    logkg("run a.toml")
    assert "fps" in logkg("plot a.nc -o a.gif --fps fast", 2)[1]
    for bug in (lambda: None, lambda **_: jnp.zeros(2) + jnp.zeros((3,)), lambda **_: len(1)):
        monkeypatch.setattr("logkg_jax.solve", bug)
        with pytest.raises(TypeError):
            main(["run", "a.toml", "--no-output"])


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.ENOSPC, "No space left")])
def test_exhaustion_has_its_own_exit_code(logkg, monkeypatch, error):
    def fail(**_):
        raise error

    monkeypatch.setattr("logkg_jax.solve", fail)
    assert re.search("Out of memory|No space left", logkg("run a.toml", 5)[1])
