"""Ambiguous tables, read by doing just what each error says."""

import re

import numpy as np
import pandas as pd
import pytest

import logkg_jax as lk
from tabulated import assert_holds, following_advice

nan = np.nan


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trace.csv"


@pytest.mark.parametrize(
    "above",
    [
        "t,0,1\n",
        ",0,1\n",
        "x-axis,1,2\n",
        "Run 7, Monday, second attempt, room 12\n",
        "# made by a program, of four, or more, words\n",
        "12 May 2024, the first run\n",
    ],
)
def test_a_list_passes_over_titles_and_numbered_headings(path, above):
    path.write_text(above + "0.5,3,4\n")
    assert_holds(lk.Observations.read(path, columns=["t", "2", "7"]), [0.5], [2, 7], [[3, 4]])


@pytest.mark.parametrize("time", ["O.5", "1O", "about 0.5", "#DIV/0!", "NA"])
def test_a_list_does_not_pass_over_a_faulty_first_row(path, time):
    path.write_text(f"Time,A\n{time},3\n1,4\n")
    with pytest.raises(ValueError, match="line 2: "):
        lk.Observations.read(path, columns=["t", "x=2"])


def test_whole_numbers_in_counted_rows_are_no_decimal_commas(path):
    path.write_text("A,B\n512,498\n-20,7\n")
    observations = lk.Observations.read(path, columns=["x=2", "x=7"], t_step=0.5)
    assert_holds(observations, [0, 0.5], [2, 7], [[512, 498], [-20, 7]])


@pytest.mark.parametrize("columns", [["x=2", "x=7"], {"A": "x=2", "B": "x=7"}])
def test_an_empty_first_row_does_not_shift_counted_times(path, columns):
    frame = pd.DataFrame({"A": [nan, 3.5], "B": [nan, 4.5]})
    frame.to_csv(path, index=False)
    observations, messages = following_advice(path, columns=columns, t_step=0.5)
    assert "line 2: this empty row could be a missed sample" in messages[0]
    assert_holds(observations, [0], [2, 7], [[3.5, 4.5]])
    frame.to_csv(path, index=False, na_rep="nan")
    observations = lk.Observations.read(path, columns=columns, t_step=0.5)
    assert_holds(observations, [0.5], [2, 7], [[3.5, 4.5]])


@pytest.mark.parametrize(
    ("keywords", "index"),
    [
        ({"columns": ["t", "x=2", "x=7"]}, False),
        ({"columns": [None, None, "x=2", "x=7"], "t_step": 0.5}, True),
    ],
)
def test_the_numbers_that_pandas_gives_to_columns_are_no_row(path, keywords, index):
    pd.DataFrame([[0, 3.5, 4], [0.5, 5.5, 6]]).to_csv(path, index=index)
    observations, _ = following_advice(path, **keywords)
    assert_holds(observations, [0, 0.5], [2, 7], [[3.5, 4], [5.5, 6]])
    path.write_text("0,1\n0.5,0.75\n")
    assert_holds(lk.Observations.read(path, columns=["t", "x=2"]), [0, 0.5], [2], [[1], [0.75]])


def test_a_list_shorter_than_the_header_is_refused(path):
    path.write_text("Time,A,B,Comment\n0.5,3,4\n")
    observations, messages = following_advice(path, columns=["t", "x=2", "x=7"])
    assert "line 1: it names 4 columns, but the argument columns has 3" in messages[0]
    assert_holds(observations, [0.5], [2, 7], [[3, 4]])


@pytest.mark.parametrize(
    "header", ["# Time 0 1 2", "t,1,2,3", "t,1,2,4", "t,101,102,201", "t,0", "t,2,0,1"]
)
def test_headings_that_may_be_labels_need_columns(path, header):
    labels = re.findall(r"\d+", header)
    path.write_text(f"{header}\n0.5{',7' * len(labels)}\n")
    observations, messages = following_advice(path)
    assert "could be column numbers or positions" in messages[0]
    assert observations.x.tolist() == list(map(float, labels))
    true = {label: f"x={2.5 * index}" for index, label in enumerate(labels)}
    assert lk.Observations.read(path, columns=true).x.tolist() == [0, 2.5, 5][: len(labels)]


@pytest.mark.parametrize(
    ("header", "x"),
    [
        ("t,0,5,10", [0, 5, 10]),
        ("t,-1,0,1", [-1, 0, 1]),
        ("t,0.0,1.0,2.0", [0, 1, 2]),
        ("t,0,0.5,1", [0, 0.5, 1]),
        ("t,x=0,1,2", [0, 1, 2]),
        ("t\\x,0,1,2", [0, 1, 2]),
    ],
)
def test_headings_that_are_positions_need_nothing(path, header, x):
    path.write_text(f"{header}\n0.5,7,8,9\n")
    assert lk.Observations.read(path).x.tolist() == x


@pytest.mark.parametrize(
    ("text", "columns"),
    [("x-axis,2,4\n0.5,7,8\n", {"x-axis": "t"}), ("t,0,1,2\n0.5,7,8,9\n", {"0": "x=2.5"})],
)
def test_renaming_other_columns_does_not_explain_a_label(path, text, columns):
    path.write_text(text)
    with pytest.raises(ValueError, match="could be column numbers"):
        lk.Observations.read(path, columns=columns)


@pytest.mark.parametrize(
    ("text", "u"),
    [
        ("t,x,u,U\n0,1,2,3\n", 2),
        ("t,x,u,u\n0,1,2,3\n", 2),
        ("t,T,x,u\n0,300,1,2\n", 2),
        ("tiem,x,valeu\n0,1,2\n", 2),
        ("probe,t,Ort,u\nA,0,1,2\n", 2),
        ("t,x,u,sigam\n0,1,2,3\n", 2),
        ("t,x,u (V),sigma (mV)\n0,1,2,3\n", 2),
        (",1.0\n0,2\n", 2),
        ("t,1.0,2.0\n(s),(V),(mV)\n0,2,3\n", 2),
    ],
)
def test_the_advice_on_other_doubts_works(path, text, u):
    path.write_text(text)
    observations, messages = following_advice(path)
    assert len(messages) == 1
    assert_holds(observations, [0], [1], [[u]])


def test_the_times_of_counted_samples(path):
    def read(text, **keywords):
        path.write_text(text)
        return lk.Observations.read(path, **keywords)

    gaps = read("x=1,x=2\nnan,nan\n1,2\n,\n∞,4\n", t_step=0.5)
    assert_holds(gaps, [0.5, 1.5], [1, 2], [[1, 2], [nan, 4]])
    assert_holds(read("t,x=1\n22,5\n23,6\n", t_start=-10, t_step=0.5), [1, 1.5], [1], [[5], [6]])
    assert_holds(read("t,x,u\n1,3,6\n0,3,5\n", t_step=2, t_zero=-1), [1, 3], [3], [[5], [6]])
    # -0.9 + 3 * 0.3 is below zero by a rounding error.
    assert read("x=1\n1\n2\n3\n4\n", t_start=-0.9, t_step=0.3, t_zero=0).t.tolist() == [0]
    for text, keywords, cause in [
        ("x=1\n1\n2\n\n4\n", {"t_step": 1}, "line 5: the line above could be a missed sample"),
        ("x=1\n-\n2\n", {"t_step": 1}, r"a missed sample.* skiprows=2, columns=\['x=1'\]"),
        ("t,x=1\n0,5\n10,6\n", {"t_step": 10}, "t_step needs sample numbers"),
        ("t,x=1\n0,5\n", {"t_start": 1}, "t_start needs t_step"),
        ("t,x=1\n0,5\n", {"t_step": 0}, "t_step must be positive"),
        ("t,x=1\n0,5\n", {"t_zero": 2}, "t_zero is 2, but its times end at 0"),
        ("0.5,1.5\n1,2\n", {"t_step": 1}, "the numbers have no header"),
        ("A\n,0.5\n,1.5\n", {"t_step": 1}, "the numbers have no header"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(text, **keywords)


def test_skiprows_reaches_a_table_below_numbers_or_a_long_preamble(path):
    path.write_text("a setting\n" * 1500 + "\n1000,0.25\nt,x=1\n0,5\n")
    with pytest.raises(ValueError, match="pass skiprows="):
        lk.Observations.read(path)
    assert_holds(lk.Observations.read(path, skiprows=1502), [0], [1], [[5]])
    observations, _ = following_advice(path, skiprows=1500, columns=["t", "x=1"])
    assert_holds(observations, [0], [1], [[5]])


RUNS = pd.DataFrame({"t": [0, 1, 0, 1], "x": 1, "u": [0.9, 0.8, 0.1, 0.2]})


@pytest.mark.parametrize("suffix", ["csv", "npz", "nc"])
@pytest.mark.parametrize("column", [{"run": [1, 1, 2, 2]}, {"drive": [0.5, 0.5, 0.7, 0.7]}])
def test_several_runs_are_not_merged_unasked(tmp_path, suffix, column):
    frame, path = RUNS.assign(**column), tmp_path / f"a.{suffix}"
    writers = {
        "csv": lambda: frame.to_csv(path),
        "npz": lambda: np.savez(path, **frame),
        "nc": lambda: frame.to_xarray().to_netcdf(path, engine="scipy"),
    }
    writers[suffix]()
    observations, messages = following_advice(path)
    assert "has 2 values, so it seems to hold several runs" in messages[0]
    assert_holds(observations, [0, 0, 1, 1], [1], [[0.9], [0.1], [0.8], [0.2]])


@pytest.mark.parametrize(
    ("text", "is_refused"),
    [
        ("sample,t,x=1\nA,0,5\nA,1,6\nB,0,7\nB,1,8\n", True),
        ("run,t,x,u\n1,0,1,5\n2,0.5,1,6\n", True),
        (RUNS.assign(run=1).to_csv(), False),
        (RUNS.assign(v=[1, 2, 3, 4]).to_csv(), False),
        (RUNS.assign(note=["", "", "again", ""]).to_csv(), False),
        (RUNS.assign(x=[1, 1, 2, 2], probe=list("AABB")).to_csv(), False),
    ],
)
def test_only_a_column_that_parts_runs_is_refused(path, text, is_refused):
    path.write_text(text)
    assert len(following_advice(path)[1]) == is_refused


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("t (s),x (mm),y (m),u\n0,1,1,0.9\n", None),
        ("t,x,y,u\ns,mm,m,V\n0,1,1,0.9\n", None),
        ("t,Länge [mm],Breite [m],u\n0,1,1,0.9\n", {"Länge [mm]": "x", "Breite [m]": "y"}),
        ("t,A in V,B in mV\n0,1,900\n", {"A in V": "x=0", "B in mV": "x=1"}),
    ],
)
def test_mixed_units_are_refused(path, text, columns):
    path.write_text(text, "utf-8")
    with pytest.raises(ValueError, match=r"must be in one (absolute )?unit"):
        lk.Observations.read(path, columns=columns)


def test_units_of_netcdf_and_brackets_that_are_no_units(path):
    path.write_text("t,Probe (left),Probe (right)\n0,1,2\n")
    columns = {"Probe (left)": "x=0", "Probe (right)": "x=1"}
    assert lk.Observations.read(path, columns=columns).u.tolist() == [[1, 2]]
    dataset = RUNS.assign(y=2).to_xarray()
    dataset.x.attrs["units"], dataset.y.attrs["units"] = "mm", "m"
    dataset.to_netcdf(path, engine="scipy")
    with pytest.raises(ValueError, match=r"one unit, but they are in \['m', 'mm'\]"):
        lk.Observations.read(path)
