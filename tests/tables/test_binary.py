"""Observations from workbooks, `.npz` and NetCDF, and files that are none of these."""

import gzip
import pickle
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import logkg_jax as lk
from logkg_jax.base import reading
from logkg_jax.tables import errors
from tabulated import LONG, WIDE, T, U, X, assert_holds

read = lk.Observations.read
PLANE = [[-0.5, 0], [-0.5, 1], [1.375, 0], [1.375, 1]]
FIELD = np.arange(12.0).reshape(3, 2, 2)
GRIDDED = xr.Dataset({"u": (("t", "x"), U)}, {"t": T, "x": X})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "frame", [LONG, WIDE, LONG.pivot(index="t", columns="x"), LONG.set_index(["t", "x"])]
)
def test_workbooks_from_pandas(tmp_path, frame):
    frame.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    assert_holds(read(tmp_path / "a.xlsx"))


def test_merged_headings_of_a_pivot_in_two_dimensions(tmp_path):
    probes = pd.MultiIndex.from_tuples(PLANE, names=["x", "y"])
    pd.DataFrame(FIELD.reshape(3, 4), pd.Index(T, name="t"), probes).to_excel(tmp_path / "a.xlsx")
    assert_holds(read(tmp_path / "a.xlsx"), x=PLANE, u=FIELD.reshape(3, 4))


def test_a_merged_number_serves_its_own_rows_and_sheet_only(tmp_path, monkeypatch):
    rows = [["t", "x", "u"], [0.5, 1, 5], [None, 2, 6], [], [None, 3, 7]]
    path = workbook(tmp_path / "a.xlsx", whole=rows, short=rows, unmerged=rows)
    book = openpyxl.load_workbook(path)
    book["whole"].merge_cells("A2:A5")
    book["short"].merge_cells("A2:A4")
    book.save(path)
    assert_holds(read(path, sheet="whole"), [0.5], [1, 2, 3], [[5, 6, 7]])
    for sheet, row in [("short", 5), ("unmerged", 3)]:
        with pytest.raises(ValueError, match=f"row {row}: t is missing"):
            read(path, sheet=sheet)
    monkeypatch.setattr(errors, "MAX_MERGED_CELLS", 0)
    with pytest.raises(ValueError, match="more than 0 merged cells"):
        read(path, sheet="whole")


def test_a_number_as_a_heading_is_named_as_the_sheet_shows_it(tmp_path):
    WIDE.to_excel(tmp_path / "a.xlsx")
    assert_holds(read(tmp_path / "a.xlsx", columns={"1.375": None}), x=X[:1], u=U[:, :1])


def test_a_misspelt_array_in_columns_is_not_passed_over(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, x=X, u=U, noise=0.5)
    with pytest.raises(ValueError, match="Did you mean 'noise'"):
        read(tmp_path / "a.npz", columns={"nosie": "sigma"})


def test_a_workbook_made_by_hand(tmp_path):
    rows = [["Run 7"], [], ["# Time", "note", "x=1", 2], [0, "# odd", "0,5"], ["# pause"]]
    rows.append([1, None, None, 1.234, "see above"])
    path = workbook(tmp_path / "a.xlsx", notes=[["Measured on Monday"]], data=rows)
    assert_holds(read(path), [0, 1], [1, 2], [[0.5, np.nan], [np.nan, 1.234]])


def test_empty_rows_count_towards_a_sheets_limit(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", data=[["t", "x=1"], [0, 5], [], [], [1, 6]])
    assert_holds(read(path), [0, 1], [1], [[5], [6]])
    monkeypatch.setattr(errors, "MAX_SHEET_ROWS", 4)
    with pytest.raises(ValueError, match="more than 4 rows"):
        read(path)


def test_sheets_are_chosen_and_named(tmp_path):
    first, second = [["t", 1.5], [0, 5]], [["t", 1.5], [0, 6], [1, 7], [2, "=B2+B3"]]
    path = workbook(tmp_path / "a.xlsx", first=first, second=second)
    assert read(path, sheet="First").u == read(path, sheet=1).u == 5
    with pytest.raises(ValueError, match=r"a\.xlsx: the sheets \['first', 'second'\]"):
        read(path)
    with pytest.raises(ValueError, match="Did you mean 'second'"):
        read(path, sheet="secnod")
    with pytest.raises(ValueError, match=r"sheet 'second', row 4: '=B2\+B3' .* No result"):
        read(path, sheet="second")


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"t": T, "x": X, "u": U, "notes": {"never": "unpickled"}}, {}),
        ({"T": T, "X": X, "U": 1j * U, "sigma": 2}, {"u": 1j * U, "sigma": np.full((3, 2), 2)}),
        (dict(LONG), {}),
        ({"t": T, "x": 2, "u": U[:, 0]}, {"x": [2], "u": U[:, :1]}),
        ({"t": T, "x": PLANE, "u": FIELD.reshape(3, 4)}, {"x": PLANE, "u": FIELD.reshape(3, 4)}),
        ({"t": T, "x": X, "y": [0, 1], "u": FIELD}, {"x": PLANE, "u": FIELD.reshape(3, 4)}),
    ],
)
def test_npz(tmp_path, arrays, expected):
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    assert_holds(read(tmp_path / "a.npz"), **expected)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"t": T, "x": X, "u": U.T}, "u must have shape (times, probes)"),
        ({"t": T, "x": X, "u": U, "sigma": T}, "sigma has shape (3,)"),
        ({"tiem": T, "x": X, "u": U}, "Did you mean 't' by 'tiem'"),
        ({"t": -T, "x": X, "u": U}, "at index 1, t is negative"),
        ({"t": T, "x": ["a", "b"], "u": U}, "'x' must hold numbers"),
        ({"t": T, "x": X, "u": U.astype(object)}, "allow_pickle=False"),
    ],
)
def test_bad_npz(tmp_path, arrays, cause):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=rf"a\.npz: .*{re.escape(cause)}"):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("dataset", "engine", "expected"),
    [
        (GRIDDED, "scipy", {}),
        (GRIDDED.transpose().rename(t="time") * 1j, "h5netcdf", {"u": 1j * U}),
        (GRIDDED.assign(sigma=("x", [1, 2])), "scipy", {"sigma": [[1, 2]] * 3}),
        (LONG.to_xarray(), "scipy", {}),
        (
            xr.Dataset(
                {"u": (("y", "t", "x"), FIELD.transpose(2, 0, 1))}, {"t": T, "x": X}
            ).assign_coords(y=[0, 1]),
            "scipy",
            {"x": PLANE, "u": FIELD.reshape(3, 4)},
        ),
        (
            xr.Dataset({"u": (("t", "p"), FIELD.reshape(3, 4)), "x": (("p", "d"), PLANE), "t": T}),
            "h5netcdf",
            {"x": PLANE, "u": FIELD.reshape(3, 4)},
        ),
    ],
)
def test_netcdf(tmp_path, dataset, engine, expected):
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine)
    assert_holds(read(tmp_path / "a.nc"), **expected)


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        (GRIDDED.drop_vars("x"), "no 'x'"),
        (GRIDDED.expand_dims(run=2), "dimension 'run'"),
        (GRIDDED.assign_coords(t=pd.date_range("2024", periods=3)), "holds dates"),
        (GRIDDED.assign_coords(t=pd.to_timedelta([0, 0.5, 1], "s")), "holds durations"),
    ],
)
def test_bad_netcdf(tmp_path, dataset, cause):
    dataset.to_netcdf(tmp_path / "a.nc", engine="scipy")
    with pytest.raises(ValueError, match=rf"a\.nc: .*{cause}"):
        read(tmp_path / "a.nc")


def test_packed_netcdf_beside_variables_that_cannot_be_decoded(tmp_path):
    u = np.array([[0.5, np.nan], [1, 2], [-3, 4.5]])
    dataset = GRIDDED.assign(u=(("t", "x"), u), other=("x", [1, 2], {"scale_factor": [1, 2, 3]}))
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 1, "_FillValue": 99}
    dataset.to_netcdf(tmp_path / "a.nc", engine="scipy", encoding={"u": packing})
    assert_holds(read(tmp_path / "a.nc"), u=u)


WRITERS = {
    "a.xlsx": LONG.to_excel,
    "a.npz": lambda path: np.savez(path, t=T, x=X, u=U),
    "a.nc": lambda path: GRIDDED.to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda path: GRIDDED.to_netcdf(path, engine="scipy"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_and_oversized_files_are_refused_by_name(tmp_path, monkeypatch, name):
    WRITERS[name](path := tmp_path / name)
    whole = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(errors, "MAX_UNPACKED_BYTES", 40)
        with pytest.raises(ValueError, match=f"{name}: it has more than 40 bytes"):
            read(path)
    for length in (10, len(whole) - 8):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=f"{name}: it is truncated"):
            read(path)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A folder with a sound file of each kind."""
    folder = tmp_path_factory.mktemp("samples")
    for name, write in WRITERS.items():
        write(folder / name)
    return folder


def damaged(contents, place, inserted, keeps_length):
    start = place % len(contents)
    return contents[:start] + inserted + contents[start + len(inserted) * keeps_length :]


damage = st.binary(min_size=1, max_size=4) | st.sampled_from(
    [b"9", b"99999999", b"-", b"1e999", b'"', b"<", b"\0", b"\x7f\xff\xff\xff"]
)


# NetCDF-4 is left out: each reading of it starts a process.
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["a.xlsx", "a.npz", "classic.nc"]), st.integers(0), damage, st.booleans())
def test_any_damage_gives_observations_or_a_clear_error(samples, name, place, inserted, same_size):
    path = samples / "damaged"
    if name.endswith(".nc"):
        path.write_bytes(damaged((samples / name).read_bytes(), place, inserted, same_size))
    else:
        # An archive's checksums would stop any damage from outside before it reached the reader.
        with zipfile.ZipFile(samples / name) as sound, zipfile.ZipFile(path, "w") as archive:
            members = [each for each in sound.namelist() if re.search(r"sheet1|\.npy", each)]
            for member in sound.namelist():
                contents = sound.read(member)
                if member == members[place % len(members)]:
                    contents = damaged(contents, place, inserted, same_size)
                archive.writestr(member, contents)
    try:
        outcome = repr(read(path))
    except ValueError as error:
        outcome = str(error)
    assert re.match(rf"Observations\(|{re.escape(str(path))}(, [\w ']+)*: \S", outcome)


def test_damage_that_hangs_hdf5_is_refused(tmp_path, monkeypatch):
    WRITERS["a.nc"](path := tmp_path / "a.nc")
    contents = bytearray(path.read_bytes())
    # The heap's first object now has no size, so a walk through the heap never advances.
    first_object = contents.index(b"GCOL") + 16
    contents[first_object : first_object + 16] = bytes(16)
    path.write_bytes(contents)
    monkeypatch.setattr(reading, "_PATIENCE_SECONDS", 0.2)
    with pytest.raises(ValueError, match=r"a\.nc: it is truncated, damaged"):
        read(path)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "it is empty"),
        (b"<html></html>", "it has no header"),
        (pickle.dumps(U), "it is a pickle"),
        (gzip.compress(b"t,x,u"), "it is compressed"),
        (b"t,x,u\n0,0,1\n" + bytes(4), "it is damaged"),
        ("t,x,u\n0,0,15".encode("utf-16")[:-1], "it is truncated"),
    ],
    ids=range(6),
)
def test_foreign_files_are_refused_by_name(tmp_path, contents, cause):
    (tmp_path / "a.csv").write_bytes(contents)
    with pytest.raises(ValueError, match=rf"a\.csv: {cause}"):
        read(tmp_path / "a.csv")


def test_other_archives_and_missing_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(ValueError, match=r"a\.ods: it is a zip archive"):
        read(tmp_path / "a.ods")
    with pytest.raises(FileNotFoundError, match=r"b\.csv"):
        read(tmp_path / "b.csv")
    with pytest.raises(FileNotFoundError, match="~lock"):
        read("~lock.xlsx")
