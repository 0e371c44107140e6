"""Instruments' files, read by doing just what each error says."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import logkg_jax as lk
from logkg_jax.cli.commands import run_file_of
from logkg_jax.cli.main import main
from logkg_jax.cli.options import parse
from tabulated import KNOWN, assert_holds, first_advice, following_advice

# Four samples of two channels, of which the first comes before the trigger.
TIMES = [-0.25, 0.0, 0.25, 0.5]
VOLTS = np.array([[0.04, -0.02], [0.96, 0.12], [0.48, -0.36], [-0.72, 0.24]])


def rows(form, settings=()):
    beside = [*settings, *[",,"] * len(TIMES)]
    return "".join(
        form.format(n=n, t=t, a=a, b=b, setting=beside[n]) + "\n"
        for n, (t, (a, b)) in enumerate(zip(TIMES, VOLTS, strict=True))
    )


# For each layout: its text, its number of channels, and the line that a refusal must name.
INSTRUMENTS = {
    "Tektronix, settings beside the rows": (
        rows("{setting},{t:15.9f},{a:9.5f},", ["Record Length,4.0e+00,", "Source,CH1,"]),
        1,
        1,
    ),
    "Tektronix, quoted settings": (
        rows("{setting},{t:e},{a:e}", ['"Record Length",4,"Points"', '"Trigger Time",0,s']),
        1,
        1,
    ),
    "Tektronix, settings beside each channel": (
        rows("{setting},{t},{a},,{setting},{t},{b}", ["Record Length,4,", "Source,CH,"]),
        2,
        1,
    ),
    "Tektronix, settings above": (
        "Model,MDO\nFirmware Version,1.2\n\nSample Interval,0.25,\nVertical Scale,0.5,0.2\n"
        "Label,,\nTIME,CH1,CH2\n" + rows("{t:e},{a},{b}"),
        2,
        7,
    ),
    "Tektronix, times for each channel": (
        "Channel,CH1,,Channel,CH2\nRecord Length,4,,Record Length,4\n\nTIME,CH1,,TIME,CH2\n"
        + rows("{t:e},{a},,{t:e},{b}"),
        2,
        4,
    ),
    "Rigol, start and increment": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-2.5e-01,2.5e-01\n"
        + rows("{n},{a:e},{b:e},"),
        2,
        1,
    ),
    "Rigol, times": ("X,CH1,\nSecond,Volt,\n" + rows("{t:e},{a:e},"), 1, 1),
    "Rigol, no heading for the times": (
        ",CH2,CH4\nSecond,Volt,Volt\n" + rows("{t:e},{a:e},{b:e}, "),
        2,
        1,
    ),
    "Rigol, values alone": (
        "CH1(V),CH2(V),t0 = -2.5e-01s, tInc = 2.5e-01,\n" + rows("{b:e},{a:e},,"),
        2,
        1,
    ),
    "Keysight": ("x-axis,1,3\nsecond,Volt,Volt\n" + rows("{t:+E},{a:+E},{b:+E}"), 2, 1),
    "Keysight, a first time with no values": (
        "x-axis,1\nsecond,Volt\n-5.0E-01,\n" + rows("{t:+E},{a:+E}"),
        1,
        1,
    ),
    "Keysight, no header": (
        "Revision:,0\nPoints:,4\nXInc:,2.5E-01\nXOrg:,-2.5E-01\nData:,\n" + rows("{t:E},{a:E}"),
        1,
        6,
    ),
    "Keysight, headings of several words": (
        "Time Tags,Channel 1,Channel 2\n" + rows("{t:E},{a:E},{b:E}"),
        2,
        1,
    ),
    "Siglent, a setting above the units": (
        "Vertical Offset,CH1:0.0\nHorizontal Scale, 0.125\nSecond,Volt\n" + rows("{t},{a},"),
        1,
        3,
    ),
    "Siglent": (
        "Record Length,Analog:4\nVertical Units,CH1:V,CH2:V\nSource,CH1,CH2\nSecond,Value,Value\n"
        + rows("{t:E},{a},{b}"),
        2,
        3,
    ),
    "Siglent, settings beside the header": (
        "Record Length,4,,Source,CH1,CH2\nSample Interval,0.25,,Second,Volt,Volt\n"
        + rows("{setting},{t},{a},{b}", ["Vertical Unit,CH1:V,", "Horizontal Scale,0.5,"]),
        2,
        1,
    ),
    "LeCroy": (
        "LECROYWR,1234,Waveform\nSegments,1,SegmentSize,4\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,02-Feb-2020 10:00:00,0   \nTime,Ampl\n" + rows("{t},{a}"),
        1,
        5,
    ),
    "LeCroy, with spaces": (
        "LECROYWR 1234 Waveform\nSegments 1 SegmentSize 4\nSegment TrigTime TimeSinceSegment1\n"
        "#1 02-Feb-2020 10:00:00 0\nTime Ampl\n" + rows("{t} {a}"),
        1,
        5,
    ),
    "PicoScope": ("Time,Channel A,Channel B\n(s),(V),(V)\n\n" + rows("{t},{a},{b}"), 2, 1),
    "PicoScope in German": (
        "Zeit;Kanal A;Kanal B\n(ms);(V);(V)\n\n" + rows("{t};{a};{b}").replace(".", ","),
        2,
        1,
    ),
    "Rohde & Schwarz": ("in s,C1 in V,C2 in V\n" + rows("{t:E},{a:E},{b:E}"), 2, 1),
    "Rohde & Schwarz, values alone": (rows("{a}"), 1, 1),
    "Yokogawa": (
        '"TraceName","CH1"\n"HResolution",2.5E-01\n"HOffset",-2.5E-01\n' + rows(",{a:E}"),
        1,
        3,
    ),
    "GW Instek": ("Memory Length,4,\nSampling Period,0.25,\nWaveform Data,\n" + rows("{a},"), 1, 3),
    "Owon": ("Time interval  :,0.25S\n\nindex,CH1(V),CH2(V)\n" + rows("{n},{b},{a}"), 2, 3),
    "pandas, with its index reset": ("index,Zeit,A,B\n" + rows("{n},{t},{a},{b}"), 2, 1),
    "Digilent": (
        "#Sample rate: 4Hz\n\nTime (s),Channel 1 (V),Channel 2 (V)\n" + rows("{t},{a},{b}"),
        2,
        3,
    ),
    "twin headings": ('"Gain =",10,1\n"Time (s)","Volts","Volts"\n' + rows("{t},{a},{b}"), 2, 2),
    "LabVIEW, an empty column of times": (
        "X0\t-0.25\t-0.25\t\nDelta_X\t0.25\t0.25\t\n***End_of_Header***\t\t\t\n"
        "X_Value\tLeft\tRight\tComment\n" + rows("\t{a}\t{b}"),
        2,
        4,
    ),
    "LabVIEW, times for each channel": (
        "X_Value\tLeft\tX_Value\tRight\tComment\n" + rows("{t}\t{a}\t{t}\t{b}"),
        2,
        1,
    ),
    "pandas, with its index": (",Zeit,A,B\n" + rows("{n},{t},{a},{b}"), 2, 1),
}
FLAG = r"--(?:skiprows|t-\w+) (?:\.\.\.|-?\d+(?:\.\d+)?)|--columns '.*?'"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trace.csv"


def expected(layout):
    channels = INSTRUMENTS[layout][1]
    volts = VOLTS[:, ::-1] if layout in ("Rigol, values alone", "Owon") else VOLTS
    return TIMES[1:], [0.5, 1.5][:channels], volts[1:, :channels]


@pytest.mark.parametrize("layout", INSTRUMENTS)
def test_an_instruments_file_reads_by_the_advice(path, layout):
    text, _, line = INSTRUMENTS[layout]
    path.write_text(text)
    observations, messages = following_advice(path)
    assert_holds(observations, *expected(layout))
    assert f"line {line}:" in messages[0]


def fit_data(path, *flags):
    problem = "--eps 1 --bounds -4,4 --cells 8 --u0 1 --dt 0.25 --guess lam=-1"
    arguments = parse(["fit", *problem.split(), "--data", str(path), *flags])
    return run_file_of(arguments).fit_arguments()["observations"]


@pytest.mark.parametrize("layout", INSTRUMENTS)
def test_the_command_gives_its_advice_as_flags(path, layout):
    path.write_text(INSTRUMENTS[layout][0])
    flags, observations = [], None
    while observations is None and len(flags) < 16:
        try:
            observations = fit_data(path, *flags)
        except ValueError as error:
            advice = first_advice(FLAG, str(error))
            flags += shlex.split(advice.replace("start ...", "start -1/4").replace("...", "1/4"))
    assert_holds(observations, *expected(layout))


def test_plot_takes_the_same_flags(path, capsys):
    path.write_text("Zeit,A\n0,1\n0.5,2\n")
    assert main(["plot", str(path)]) == 2
    assert main(["plot", str(path), *shlex.split(first_advice(FLAG, capsys.readouterr().err))]) == 0
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_flags_need_no_toml(path):
    path.write_text("a title\n1,500;2;3;4\n")
    flags = ["--columns", "t,0.5,,x=2", "--decimal", ",", "--skiprows", "1"]
    assert_holds(fit_data(path, *flags), [1.5], [0.5, 2], [[2, 4]])


@pytest.mark.parametrize(
    "layout",
    ["Tektronix, settings above", "Keysight", "Siglent", "PicoScope in German", "twin headings"],
)
def test_a_list_stands_for_all_the_lines_above_the_numbers(path, layout):
    path.write_text(INSTRUMENTS[layout][0])
    observations = lk.Observations.read(path, columns=["t", "x=0.5", "x=1.5"], t_zero=0)
    assert_holds(observations, *expected(layout))


@pytest.mark.parametrize(
    ("layout", "columns"),
    [
        ("Rigol, start and increment", ["t", "x=0.5", "x=1.5"]),
        ("Rigol, start and increment", ["t", "x=0.5", "x=1.5", None, None]),
        ("Rigol, start and increment", {"X": "t", "CH1": "x=0.5", "CH2": "x=1.5"}),
        ("LabVIEW, an empty column of times", ["t", "x=0.5", "x=1.5", None]),
        ("LabVIEW, an empty column of times", {"X_Value": "t", "Left": "0.5", "Right": "1.5"}),
        ("LabVIEW, times for each channel", {"X_Value": "t", "Left": "0.5", "Right": "1.5"}),
        ("Yokogawa", [None, "x=0.5"]),
        ("twin headings", {"Volts": "x=0.5"}),
        ("Keysight", {"x-axis": "t", "1": "x=0.5", "3": "x=1.5"}),
        ("PicoScope", {"Channel A": "x=0.5"}),
        ("Tektronix, settings beside the rows", [None, None, None, "t", "x=0.5"]),
    ],
)
def test_a_users_own_first_try_leads_to_the_same_numbers(path, layout, columns):
    path.write_text(INSTRUMENTS[layout][0])
    assert_holds(following_advice(path, columns=columns)[0], *expected(layout))


def test_the_keywords_for_times_serve_every_format(tmp_path):
    frame = pd.DataFrame(VOLTS, columns=["x=0.5", "x=1.5"])
    frame.to_excel(tmp_path / "a.xlsx", index=False, startrow=1)
    np.savez(tmp_path / "a.npz", x=[0.5, 1.5], u=VOLTS)
    dataset = xr.Dataset({"u": (("x", "sample"), VOLTS.T)}, {"x": [0.5, 1.5]})
    dataset.to_netcdf(tmp_path / "a.nc", engine="scipy")
    for name in ("a.xlsx", "a.npz", "a.nc"):
        observations = lk.Observations.read(tmp_path / name, **KNOWN, t_zero=0)
        assert_holds(observations, *expected("Keysight"))
