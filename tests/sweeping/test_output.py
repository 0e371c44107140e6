"""Sweeps that keep their members as they go."""

import importlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import logkg_jax as lk
from cases import lump
from filed import SCHEME, ended_after
from logkg_jax.files.api import describe, load, read_notes, save
from logkg_jax.files.reading import read
from logkg_jax.files.writing import write
from logkg_jax.sweeping import batch, output

pytestmark = pytest.mark.usefixtures("no_trial")


def measure(scale):
    return lambda sol: {"mean": scale * sol.u[-1].mean(), "count": sol.stats["steps"] + 2**60}


def sweep(problem=None, scheme=SCHEME, **changes):
    over = {"lam": [-0.5, np.nan, -0.3, -0.2]}
    arguments = {"over": over, "measure": measure(1j), "t_final": 0.2, "dt": 0.1, **changes}
    return lk.sweep(problem or lump(), scheme, batch_size=1, devices=jax.devices()[:1], **arguments)


def test_a_sweep_skips_its_finished_members(tmp_path, monkeypatch):
    path = tmp_path / "run.nc"
    expected, module = sweep(), importlib.import_module("logkg_jax.sweeping.sweep")
    with ended_after(2, module=module), pytest.raises(lk.Interrupted):
        sweep(output=path, notes={"a": "b"})
    assert load(path)["status"].values.tolist() == ["ok", "invalid_input", "pending", "pending"]
    assert "unfinished: 2 of 4 members" in describe(path)

    ran = count_runs(monkeypatch)
    for result in (sweep(output=path), sweep(output=path), load(path)):
        xr.testing.assert_identical(result, expected)
    assert ran == [2, 3]
    assert read_notes(path) == {"a": "b"}
    assert os.listdir(path.parent) == ["run.nc"]

    for part, changes in {
        "values": {"over": {"lam": [-0.5]}},
        "scheme": {"scheme": lk.Leapfrog(order=4)},
        "strict": {"strict": False},
        "times": {"t_final": 0.3},
        "problem": {"problem": lump(amplitude=0.9)},
        "measure": {"measure": measure(2j)},
    }.items():
        with pytest.raises(
            FileExistsError, match=f"run.nc is from a sweep that differs in its {part}"
        ):
            sweep(output=path, **changes)

    save(lump(), path, overwrite=True)
    with pytest.raises(FileExistsError, match="not the output of a sweep"):
        sweep(output=path)


def count_runs(monkeypatch):
    ran, run = [], batch.BatchRunner.run
    monkeypatch.setattr(batch.BatchRunner, "run", lambda *args: ran.extend(args[1]) or run(*args))
    return ran


def as_from_the_first_release(path):
    """That release left no `parts`, and its `fingerprints` mean nothing now."""
    document = read(path)
    call = document.settings["call"]
    document.settings["call"] = {key: call[key] for key in ("digests", "sample", "jax", "shown")}
    write(document, path, path.parent)


@pytest.mark.slow
def test_data_that_another_machine_rounds_differently_are_the_same(tmp_path, monkeypatch):
    def problem(height, rounded=lambda x: x):
        base = lump(amplitude=height)
        profile = rounded(np.exp(-(base.grid.coords[0] ** 2)))
        return base.replace(u0=rounded(base.initial.u0), source=lambda t, x: t * profile)

    def up(x):
        return np.nextafter(x, np.inf)

    heights, path = np.array([1.0, 1e-9, 0.5]), tmp_path / "run.nc"
    first = sweep(problem, over={"height": heights}, output=path)
    ran = count_runs(monkeypatch)
    again = sweep(lambda height: problem(height, up), over={"height": up(heights)}, output=path)
    assert ran == []
    assert again["mean"].values.tolist() == first["mean"].values.tolist()

    def changed(height):
        """One node of the smallest member differs, in its ninth digit."""
        change = 1e-9 * (height < 0.1) * (np.arange(64) == 30)
        return problem(height).replace(u0=problem(height).initial.u0 * (1 + change))

    with pytest.raises(FileExistsError, match="differs in its problem"):
        sweep(changed, over={"height": heights}, output=path)


def test_after_an_upgrade_saved_members_must_give_their_numbers_again(tmp_path):
    def capped(sol):
        """It differs only for the member in the middle."""
        values = measure(1j)(sol)
        return values | {"mean": values["mean"] * jnp.where(sol.problem.equation.lam == -0.3, 2, 1)}

    path = tmp_path / "run.nc"
    expected = sweep(output=path)
    as_from_the_first_release(path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match=r"'lam': -0.3\} now gives another 'mean'"):
        sweep(output=path, measure=capped)
    with pytest.raises(FileExistsError, match="differs in its problem"):
        sweep(lump(amplitude=1 + 1e-9), output=path)
    assert path.read_bytes() == before
    xr.testing.assert_identical(sweep(output=path), expected)
    replaced = sweep(output=path, measure=capped, overwrite=True)
    assert replaced["mean"][2] == 2 * expected["mean"][2]


@pytest.mark.slow
def test_a_sweep_with_the_explicit_first_step_goes_on_as_the_message_says(tmp_path):
    path, explicit = tmp_path / "run.nc", lk.CNFD(start="taylor")
    coarse = {"over": {"lam": [-0.5]}, "t_final": 1.0, "dt": 0.5}
    expected = sweep(lump(cells=128), explicit, output=path, **coarse)
    as_from_the_first_release(path)
    with pytest.raises(FileExistsError, match='start="taylor": give CNFD that'):
        sweep(lump(cells=128), lk.CNFD(), output=path, **coarse)
    xr.testing.assert_identical(sweep(lump(cells=128), explicit, output=path, **coarse), expected)


@pytest.mark.slow
def test_round_off_is_no_reason_to_refuse_after_an_upgrade(tmp_path):
    def noise(scale):
        def measure(sol):
            u = sol.u[-1, 32]
            return {"top": u, "noise": jnp.sinh(jnp.arcsinh(scale + u)) - (scale + u)}

        return measure

    path, over = tmp_path / "run.nc", {"lam": np.linspace(-1, 0, 100)}
    saved = sweep(output=path, over=over, measure=noise(10.0))
    as_from_the_first_release(path)
    # Another rounding of the same zero stands for another compiler.
    assert (sweep(over=over, measure=noise(11.0))["noise"] != saved["noise"]).sum() > 20
    xr.testing.assert_identical(sweep(output=path, over=over, measure=noise(11.0)), saved)


def test_a_large_sweep_is_known_by_a_sample_with_its_extremes(tmp_path, monkeypatch):
    def peaked(height):
        return lambda sol: jnp.where(sol.problem.equation.lam == -2, height, sol.u[-1].max())

    path, over = tmp_path / "run.nc", {"lam": -np.arange(30.0)}
    sweep(output=path, over=over, measure=peaked(9.0))
    as_from_the_first_release(path)
    monkeypatch.setattr(output, "_WORK", 0)
    ran = count_runs(monkeypatch)
    sweep(output=path, over=over, measure=peaked(9.0))
    assert 8 <= len(ran) <= 10
    with pytest.raises(FileExistsError, match="'lam': -2"):
        sweep(output=path, over=over, measure=peaked(8.0))


def test_code_that_no_program_shows_is_compared_by_its_results(tmp_path):
    def through_python(scale):
        def scaled(x):
            return scale * np.asarray(x)

        like = jax.ShapeDtypeStruct((), float)
        return lambda sol: jax.pure_callback(scaled, like, sol.u.max(), vmap_method="sequential")

    path = tmp_path / "run.nc"
    expected = sweep(output=path, measure=through_python(1))
    xr.testing.assert_identical(sweep(output=path, measure=through_python(1)), expected)
    with pytest.raises(FileExistsError, match="now gives another 'measure'"):
        sweep(output=path, measure=through_python(2))


@pytest.mark.slow
def test_an_edited_class_or_table_is_another_sweep(tmp_path):
    def problem(shift, table):
        class Shifted(lk.LogKG):
            def slope(self, u):
                return super().slope(u) + shift

        helper = jax.jit(lambda t: t * np.full(1001, table)[:64])
        base = lump()
        return lk.Problem(Shifted(0, 0.1), base.grid, base.initial, source=lambda t, x: helper(t))

    options = {"output": tmp_path / "run.nc", "strict": False}
    expected = sweep(problem(1e-6, 1.0), **options)
    xr.testing.assert_identical(sweep(problem(1e-6, 1.0), **options), expected)
    with pytest.raises(FileExistsError, match="differs in its equation or scheme"):
        sweep(problem(2e-6, 1.0), **options)
    with pytest.raises(FileExistsError, match="differs in its source"):
        sweep(problem(1e-6, 2.0), **options)


@pytest.mark.slow
def test_records_are_saved_and_a_file_of_statuses_alone_gains_them(tmp_path):
    path, record = tmp_path / "run.nc", {"p": lk.Record(lk.Probes([0.0]))}
    sweep(output=path, record=record, measure=lambda sol: {})
    as_from_the_first_release(path)
    # That release's sweeps go on with its engine.
    expected = sweep(record=record, measure=None, engine="xla")
    assert expected["record_p"].shape == (4, 3, 1)
    for _ in range(2):
        xr.testing.assert_identical(sweep(output=path, record=record, measure=None), expected)
        xr.testing.assert_identical(load(path), expected)
