"""What an array knows of itself, in xarray, pandas, NumPy's masks and NetCDF, is honoured."""

import warnings

import h5netcdf
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import logkg_jax as lk
from cases import assert_close
from logkg_jax import diagnostics as dg
from logkg_jax.fitting.constraints import limits
from logkg_jax.fitting.setup import Setup
from tabulated import assert_holds

nan = np.nan
EQUATION = lk.LogKG(-0.5, 0.05)
GRID = lk.Grid([(0, 2), (-1, 1)], 4, boundary="neumann")
X, Y = np.linspace(0, 2, 5), np.linspace(-1, 1, 5)
PLAIN = 3 + X[:, None] ** 2 + 2 * Y[None]
FIELD = xr.DataArray(PLAIN, {"x": X, "y": Y})

SAME_FIELD = {
    "in order": FIELD,
    "transposed": FIELD.T,
    "capitals": FIELD.T.rename(x="X", y="Y"),
    "one name": FIELD.T.rename(x="column"),
    "no coordinates": FIELD.T.drop_vars(["x", "y"]),
    "no names": xr.DataArray(PLAIN),
    "falling": FIELD.T.isel(y=slice(None, None, -1)),
    "shuffled": FIELD.isel(x=[2, 0, 4, 1, 3]),
    "other dimensions": xr.DataArray(PLAIN.T, {"x": ("j", X), "y": ("i", Y)}, ("i", "j")),
    "float32 coordinates": FIELD.assign_coords(x=np.float32(X + 1e-7)),
    "frame": FIELD.T.to_pandas(),
    "nullable frame": FIELD.T.to_pandas().convert_dtypes(),
    "numbered frame": pd.DataFrame(PLAIN),
}


@pytest.mark.parametrize("case", SAME_FIELD)
def test_a_field_is_placed_by_its_labels(case):
    given = SAME_FIELD[case]
    problem = lk.Problem(EQUATION, GRID, lk.InitialData(given, lambda x, y: given), damping=given)
    replaced = problem.replace(v0=given)
    summed = lk.Problem(EQUATION, GRID, lk.InitialData(0.0) + lk.InitialData(0.0, given))
    for field in (
        *problem.initial_fields(),
        problem.damping,
        *replaced.bound_to_grid().values(),
        summed.initial_fields()[1],
    ):
        np.testing.assert_array_equal(field, PLAIN)


def test_a_profile_that_a_function_returns_lies_along_its_own_axis():
    initial = lk.InitialData(lambda x, y: FIELD.isel(y=0))
    np.testing.assert_array_equal(
        lk.Problem(EQUATION, GRID, initial).initial.u0.T, [PLAIN[:, 0]] * 5
    )


def test_labelled_initial_data_pass_through_jit():
    initial = lk.InitialData(FIELD.T)
    assert repr(initial) == "InitialData(u0=float64[5, 5])"
    sample = jax.jit(lambda initial: lk.Problem(EQUATION, GRID, initial).initial.u0)
    np.testing.assert_array_equal(sample(initial), PLAIN)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (FIELD.assign_coords(x=2 * X), r"its own x, from 0 to 4, but .* from 0 to 2"),
        (FIELD.assign_coords(y=Y**3), "its own y"),
        (pd.DataFrame(PLAIN, X + 1, Y), "its own x"),
        (FIELD.rename(x="z"), r"dimensions \('z', 'y'\), but the grid has \('x', 'y'\)"),
        (FIELD.rename(y="time"), "but the grid has"),
        (FIELD.rename(y="X"), "two mean the same"),
    ],
)
def test_a_field_on_other_nodes_is_refused_and_its_values_are_not(given, cause):
    with pytest.raises(ValueError, match=rf"u0 has .*{cause}.* u0\.values"):
        lk.Problem(EQUATION, GRID, lk.InitialData(given))
    with pytest.raises(ValueError, match=f"damping has .*{cause}"):
        lk.Problem(EQUATION, GRID, lk.InitialData(0.0), damping=given)
    problem = lk.Problem(EQUATION, GRID, lk.InitialData(given.values))
    np.testing.assert_array_equal(problem.initial.u0, PLAIN)


def test_a_line_may_be_cut_along_any_axis():
    grid = lk.Grid((-1, 1), 4, boundary="neumann")
    problem = lk.Problem(EQUATION, grid, lk.InitialData(FIELD[0, ::-1]))
    np.testing.assert_array_equal(problem.initial.u0, PLAIN[0])


@pytest.mark.slow
def test_integrals_sweeps_and_batches_follow_names():
    fields = xr.concat([k * FIELD / 10 for k in (1, 2)], "member")
    shuffled = fields.transpose("y", "member", "x")
    assert_close(GRID.integrate(shuffled), GRID.integrate(fields.values), 1e-15)
    problem, timing = lk.Problem(EQUATION, GRID, lk.InitialData(0.0)), {"dt": 0.01, "steps": 1}
    batch = lk.solve_batch(problem, lk.Leapfrog(), over={"u0": shuffled}, **timing)
    np.testing.assert_array_equal(batch.u[:, 0], fields)
    with warnings.catch_warnings(action="ignore", category=lk.ResolutionWarning):
        measure = lambda sol: {"corner": sol.u[0, 0, -1]}  # noqa: E731
        runs = lk.sweep(problem, lk.Leapfrog(), over={"u0": shuffled}, measure=measure, **timing)
    np.testing.assert_array_equal(runs["corner"], fields[:, 0, -1])


@pytest.mark.parametrize("name", ["u0", "damping", "height"])
def test_a_guess_and_its_bounds_are_placed_by_their_labels(name):
    def model(height=PLAIN):
        return lk.Problem(EQUATION, GRID, lk.InitialData(height / 10))

    def start(guess, bounds=None):
        data = lk.Observations([0.1], [[1.0, 0.0]], [[0.3]], sigma=0.1)
        setup = Setup(model, lk.Leapfrog(), data, {name: guess}, 0.05)
        return setup.start, *limits(bounds or {}, setup.unknowns, setup.start)

    given = SAME_FIELD["falling"]
    found = start(given, {name: (given - 0.5, given + 1)})
    assert_close(np.array(found), np.array([PLAIN, PLAIN - 0.5, PLAIN + 1]).reshape(3, -1), 1e-15)
    elsewhere = FIELD.assign_coords(x=X + 1)
    for arguments in [(elsewhere,), (FIELD, {name: (None, elsewhere + 1)})]:
        with pytest.raises(ValueError, match="has its own x"):
            start(*arguments)


def test_norms_follow_names_and_masks():
    grid = lk.Grid([(0, 2), (-8, 8)], 4, boundary="neumann")
    frames = xr.concat([k * FIELD.drop_vars("y") for k in range(5)], "t")
    expected = lk.norms(grid, frames.values)
    assert_close(np.array(lk.norms(grid, frames.transpose("y", "t", "x"))), expected, 1e-15)
    masked = np.ma.masked_greater(frames.values, 3 * PLAIN.max())
    assert np.isnan(lk.norms(grid, masked).l2).tolist() == [False] * 4 + [True]


T, P = np.array([0, 0.5, 2]), np.array([-1, 0.25, 1])
U = np.arange(9.0).reshape(3, 3)
TRACES = xr.DataArray(U, {"t": T, "x": P})


@pytest.mark.parametrize(
    "u",
    [
        TRACES.T,
        TRACES.T.rename(t="time", x="position"),
        TRACES.T.drop_vars("x").rename(x="probe"),
        TRACES.T[::-1, [1, 2, 0]],
        TRACES.T.to_pandas()[::-1],
        pd.DataFrame(U.T, P, T),
        pd.DataFrame(U),
        list(TRACES.T[:, ::-1]),
    ],
)
def test_observations_are_placed_by_their_labels(u):
    assert_holds(lk.Observations(T, P, u), T, P, U)


def test_times_and_positions_may_be_shifted_and_scaled_but_not_replaced():
    assert_holds(lk.Observations(TRACES.t + 1, -TRACES.x, TRACES.T), T + 1, -P, U)
    assert_holds(lk.Observations(1e3 * T + 1, P, TRACES.T), 1e3 * T + 1, P, U)
    with pytest.raises(ValueError, match=r"u has its own coordinate t.* u\.values"):
        lk.Observations(T**2, P, TRACES)
    assert_holds(lk.Observations(T**2, P, TRACES.values), T**2, P, U)


def test_a_list_of_arrays_in_different_orders_is_refused():
    with pytest.raises(ValueError, match="arrays in a list must have the same dimensions"):
        lk.Observations(T, P, [TRACES[0], TRACES[1, ::-1], TRACES[2]])
    rows = xr.concat([TRACES[0], TRACES[1, ::-1], TRACES[2]], "t", join="outer")
    assert_holds(lk.Observations(T, P, rows), T, P, U)


def test_sigma_goes_with_its_own_times_or_probes():
    def spread(sigma, x=P, u=TRACES):
        return np.broadcast_to(lk.Observations(T, x, u, sigma).sigma, U.shape).tolist()

    assert spread(xr.DataArray([1, 2, 3], dims="t")) == [[1] * 3, [2] * 3, [3] * 3]
    assert spread(pd.Series([1, 2, 3], T)) == [[1] * 3, [2] * 3, [3] * 3]
    assert spread(xr.DataArray([3, 2, 1], {"x": P[::-1]})) == [[1, 2, 3]] * 3
    assert spread(TRACES.T + 1) == (U + 1).tolist()
    frame = pd.DataFrame(U, columns=list("ABC"))
    assert spread(pd.Series({"C": 3, "A": 1, "B": 2}), u=frame) == [[1, 2, 3]] * 3
    positions = pd.Series({"B": 0.25, "A": -1, "C": 1})
    assert_holds(lk.Observations(T, positions, frame), T, positions, U[:, [1, 0, 2]])


def test_components_of_positions_go_by_their_labels():
    points = [[0.5, -1], [2, 0.25]]
    frame = pd.DataFrame(points, columns=["x", "y"])
    for given in (
        frame[["y", "x"]],
        frame.T,
        xr.DataArray(frame.values.T, dims=("axis", "probe")),
        pd.MultiIndex.from_frame(frame[["y", "x"]]),
    ):
        assert lk.Probes(given).x.tolist() == points
        assert lk.Observations([0], given, [[1, 2]]).x.tolist() == points
    vector = pd.Series({"y": 2, "x": 1})
    assert dg.Mode(vector).k.tolist() == [1, 2]
    assert dg.Inside(dg.intensity, center=vector, radius=1).center.tolist() == [1, 2]


def test_a_stacked_field_is_observations():
    stacked = xr.concat([FIELD, 2 * FIELD], pd.Index([0, 0.5], name="t")).stack(probe=["y", "x"])
    observations = lk.Observations([0, 0.5], [[x, y] for x in X for y in Y], stacked.T)
    np.testing.assert_array_equal(observations.u, [PLAIN.ravel(), 2 * PLAIN.ravel()])


def test_a_series_finds_its_times():
    growing = xr.DataArray(np.exp(np.outer([1, 2, 3], T)), {"time": T}, ("probe", "time"))
    renamed = growing.rename(time="when")
    for series in (growing, growing.T.to_pandas(), (T, growing[:, ::-1]), (renamed.when, renamed)):
        assert_close(dg.growth_rate(series), [1, 2, 3], 1e-14)
    assert_close(dg.growth_rate(pd.Series(np.exp(T), T)), 1, 1e-14)
    with pytest.raises(TypeError, match="an array with a coordinate t"):
        dg.growth_rate(FIELD[:2])


STORED = {
    "default fill of packed integers": ("i2", [2, 4, 6, -32767], {"scale_factor": 0.5}),
    "default fill of integers": ("i4", [1, 2, 3, -(2**31) + 1], {}),
    "default fill of unsigned integers": ("u2", [1, 2, 3, 65535], {}),
    "default fill of packed floats": ("f4", [2, 4, 6, 9.96921e36], {"scale_factor": 0.5}),
    "declared fill": ("i2", [-32767, -32766, -32765, 0], {"_FillValue": 0, "add_offset": 32768}),
    "missing value": ("f8", [1, 2, 3, -999], {"missing_value": -999}),
    "valid range": ("f4", [1, 2, 3, -999], {"valid_range": np.float32([1, 3])}),
    "valid minimum": ("f8", [1, 2, 3, 0.5], {"valid_min": 1}),
    "packed range": ("i2", [-2, -4, -6, -7], {"scale_factor": -0.5, "valid_min": np.int16(-6)}),
    "unpacked range": ("i2", [2, 4, 6, 7], {"scale_factor": 0.5, "valid_max": 3.0}),
    "unsigned range": (
        "i1",
        [-55, -54, -53, -1],
        {"_Unsigned": "true", "add_offset": -200, "valid_range": np.int8([0, -2])},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", STORED)
def test_netcdf_gaps_are_gaps_however_the_file_is_opened(tmp_path, case):
    kind, stored, attributes = STORED[case]
    with h5netcdf.File(path := tmp_path / "a.nc", "w") as file:
        file.dimensions = {"t": 2, "x": 2}
        for name in "tx":
            file.create_variable(name, (name,), data=[0, 0.5])
        u = file.create_variable("u", ("x", "t"), data=np.array(stored, kind).reshape(2, 2))
        u.attrs.update(attributes)
    expected = [0, 0.5], [0, 0.5], [[1, 3], [2, nan]]
    assert_holds(lk.Observations.read(path), *expected)
    with h5netcdf.File(path) as file:
        assert_holds(lk.Observations(file["t"], file["x"], file["u"]), *expected)
    for decoded in (True, False):
        data = xr.load_dataset(path, engine="h5netcdf", decode_cf=decoded)
        assert_holds(lk.Observations(data.t, data.x, data.u), *expected)


@pytest.mark.parametrize(
    "row",
    [
        np.ma.masked_equal([1, 99, 3], 99),
        [1, np.ma.masked, 3],
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        xr.DataArray([1, 99, 3], attrs={"valid_max": 50}),
    ],
)
def test_a_gap_is_no_number_at_any_entry_point(row):
    assert_holds(lk.Observations([0], P, [row]), [0], P, [[1, nan, 3]])
    for refuse in (lk.InitialData, lk.Probes, lambda row: lk.SaveAt(ts=row)):
        with pytest.raises(ValueError, match=r"must be finite.* nan, at index \[1\]"):
            refuse(row)
    with pytest.raises(ValueError, match="sigma must be positive"):
        lk.Observations([0], P, [[1, 2, 3]], row)
    with pytest.raises(ValueError, match="NaN within the window"):
        dg.growth_rate((T, row))
