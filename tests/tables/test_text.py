"""Text tables as people and programs write them."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import logkg_jax as lk
from logkg_jax.tables import body, errors
from tabulated import LONG, WIDE, T, U, X, assert_holds

nan = np.nan
CLEAN = {"long": LONG.to_csv(index=False), "wide": WIDE.to_csv()}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "traces.csv"

    def read(contents, **options):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return lk.Observations.read(path, **options)

    return read


def savetxt(array, **options):
    np.savetxt(stream := io.StringIO(), array, **options)
    return stream.getvalue()


def quoted(text):
    return re.sub(r"[^,\n]+", lambda cell: f'"{cell[0]}"', text)


CHANGES = {
    "none": lambda s: s,
    "semicolons": lambda s: s.replace(",", ";"),
    "tabs": lambda s: s.replace(",", "\t"),
    "spaces": lambda s: s.replace(",", "   "),
    "padding": lambda s: s.replace(",", " , "),
    "quotes": quoted,
    "decimal commas": lambda s: s.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": lambda s: s.replace(",", " ").replace(".", ","),
    "quoted decimal commas": lambda s: quoted(s).replace(".", ","),
    "thousands": lambda s: s.replace("1234.5", '"1,234.5"'),
    "capitals": str.upper,
    "typeset minus": lambda s: s.replace("-", "−"),
    "CRLF": lambda s: s.replace("\n", "\r\n"),
    "CR": lambda s: s.replace("\n", "\r"),
    "no last line break": str.rstrip,
    "BOM": lambda s: s.encode("utf-8-sig"),
    "UTF-16": lambda s: s.encode("utf-16"),
    "UTF-16 without BOM": lambda s: s.encode("utf-16-be"),
    "code page": lambda s: ("Größe in µm\n" + s).encode("cp1252"),
    "titles": lambda s: 'Run 7; the "2 inch probe\n2024\nTime,12\nGain,3\n\n' + s,
    "comments": lambda s: "# t x u\n" + s.replace("\n", ' # a, b\n# it is 5" wide\n'),
    "empty rows": lambda s: s.replace("\n", "\n\n,,\n"),
    "trailing commas": lambda s: s.replace("\n", ",\n"),
    "empty first column": lambda s: re.sub("(?m)^", ",", s),
    "row of units": lambda s: s.replace("\n", "\ns,m,m\n", 1),
    "repeated header": lambda s: s + s.partition("\n")[0],
    "notes": lambda s: s.replace("\n", ',"see\n# 3, 4"\n').replace('"see\n# 3, 4"', "note", 1),
}


@pytest.mark.parametrize("layout", CLEAN)
@pytest.mark.parametrize("change", CHANGES)
def test_untidy_files_read_like_clean_ones(read, layout, change):
    assert_holds(read(CHANGES[change](CLEAN[layout])))


WRITTEN = {
    "index": LONG.to_csv(),
    "index and spaces": LONG.to_csv(sep=" "),
    "shuffled": LONG.sample(frac=1, random_state=0)[["u", "x", "t"]].to_csv(),
    "other columns": LONG.assign(probe="A", v=1.5).to_csv(),
    "a column that is only like sigma": LONG.assign(signal=1.5).to_csv(),
    "pivot with levels": LONG.pivot(index="t", columns="x").to_csv(),
    "pivot with index": WIDE.reset_index().to_csv(),
    "pivot in German": WIDE.to_csv(sep=";", decimal=","),
    "pivot printed": WIDE.to_string(float_format="{:.17g}".format),
    "unnamed frame": pd.DataFrame(U, T, X).to_csv(),
    "unnamed frame with a title": "Run 7, Monday\n" + pd.DataFrame(U, T, X).to_csv(),
    "savetxt": savetxt(LONG, header="A title\nt x u"),
    "savetxt with commas": savetxt(LONG, header="t x u", delimiter=", "),
    "savetxt with commas in the header": savetxt(LONG, header="t, x, u"),
    "savetxt with units": savetxt(LONG, header="Time (s) x [m] u(t,x)", footer="the end"),
    "savetxt wide": savetxt(np.c_[T, U], header="t x = -0.5 u(x=1.375)"),
}


@pytest.mark.parametrize("writer", WRITTEN)
def test_what_numpy_and_pandas_write(read, writer):
    assert_holds(read(WRITTEN[writer]))


def test_complex_values_lose_nothing(read):
    z = U - 1j * U[::-1]
    frame = LONG.assign(u=z.ravel())
    parts = LONG[["t", "x"]].assign(u_real=z.real.ravel(), u_imag=z.imag.ravel())
    for text in (
        frame.to_csv(),
        frame.to_csv().replace("(", "").replace("j)", "i"),
        savetxt(frame, header="t x u"),
        savetxt(np.c_[T, z], header="t,-0.5,1.375", delimiter=","),
        parts.to_csv().replace("u_real", "Re(u)"),
        parts.pivot(index="t", columns="x").to_csv(),
    ):
        assert_holds(read(text), u=z)


def test_repeated_rows_and_gaps_lose_nothing(read, monkeypatch):
    monkeypatch.setattr(body, "_BATCH_CELLS", 4)
    text = "t,x,u,sigma\n1,0,1,.1\n0,0,2,.2\n1,0,3j,.3\n1,5,4,.4\n0,5,#N/A,\n1,0,1,.5\n"
    u = [[2, nan], [1, 4], [3j, nan], [1, nan]]
    sigma = [[0.2, nan], [0.1, 0.4], [0.3, nan], [0.5, nan]]
    assert_holds(read(text), [0, 1, 1, 1], [0, 5], u, sigma)
    assert_holds(read("t,2,2\n1,,3\n1,NaN,-\n"), [1, 1], [2, 2], [[nan, 3], [nan, nan]])
    assert_holds(read("t\t1\t3\n0\t3\t4\t\n1\t\t5\t\n"), [0, 1], [1, 3], [[3, 4], [nan, 5]])


@pytest.mark.parametrize(
    "text",
    [
        "t,y,x,u\n0,1,0.5,7\n0,2,0.5,8\n",
        "t,x=0.5 y=1,Y = 2 X = 0.5\n0,7,8\n",
        "t x=0.5 y=1 x=0.5 y=2\n0 7 8\n",
        "t;x=0,5, y=1;x=0,5, y=2\n0;7;8\n",
        't,"(0.5, 1)","(0.5, 2)"\n0,7,8\n',
        "x,0.5,0.5\ny,1,2\nt,,\n0,7,8\n",
    ],
)
def test_two_dimensions(read, text):
    assert_holds(read(text), [0], [[0.5, 1], [0.5, 2]], [[7, 8]])


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.234", 1.234),
        ("0,125", 0.125),
        ("1.234,5", 1234.5),
        ("1,234,567", 1234567),
        ("-1 234,5", -1234.5),
        ("1'234'567.25", 1234567.25),
        ("1.5D-02", 0.015),
        ("1 - 2i", 1 - 2j),
        ("(1+-2j)", 1 - 2j),
    ],
)
def test_spellings_of_numbers(read, cell, value):
    assert read(f"t;x;u\n0;0;{cell}\n").u.item() == value


@pytest.mark.parametrize("form", ["{!r}", "{:.25e}"])
def test_numbers_are_read_to_the_last_bit(read, form):
    u = [-0.0, 5e-324, 2.2250738585072011e-308, *np.random.default_rng(0).normal(size=200).tolist()]
    text = "t,x=1\n" + "".join(f"{i},{form.format(value)}\n" for i, value in enumerate(u))
    assert read(text).u.tobytes() == np.array(u).tobytes()


@pytest.mark.parametrize("separator", ",;|\t ")
def test_rows_keep_their_cells_and_lines_across_batches(read, monkeypatch, separator):
    monkeypatch.setattr(body, "_BATCH_CELLS", 4)
    rows = ["t,x=1,note", '0,5,"a,b"', "# a comment", '1,"",c', "", '2,7,d"e', "3,8,f # a remark"]
    text = "\n".join(rows).replace(",", separator)
    assert_holds(read(text), [0, 1, 2, 3], [1], [[5], [nan], [7], [8]])
    with pytest.raises(ValueError, match="line 7: 'True' in column 'x=1' is not a number"):
        read(text.replace("8", "True"))


def test_keywords(read):
    assert_holds(read(LONG.assign(sigma=-1).to_csv(), sigma=0.5), sigma=0.5)
    assert_holds(read(CLEAN["long"], sigma=[1, 2]), sigma=[1, 2])
    assert_holds(read(WIDE.assign(sigma=[1, 2, 3]).to_csv()), sigma=[[1], [2], [3]])
    assert_holds(read("A title\n" + savetxt(LONG), columns=["t", "x", "u"]))
    named = savetxt(np.c_[T, T, U], header="Zeit Temp A B")
    columns = {"zeit": "t", "Temp": None, "A": "x=-0.5", "B": "1.375"}
    assert_holds(read(named, columns=columns))
    text = "t;x;u\n1,500;2.000;3,5\n"
    assert_holds(read(text, decimal=","), [1.5], [2000], [[3.5]])
    assert_holds(read(text, decimal="."), [1500], [2], [[3.5]])
    with pytest.raises(ValueError, match="order of the argument sigma is ambiguous"):
        read("t,x,u\n0,2,1\n0,1,1\n", sigma=[1, 2])
    with pytest.raises(ValueError, match=r"line 1: 'O\.5' in column 't'"):
        read("O.5 1 2\n1 1 2\n", columns=["t", "x", "u"])
    with pytest.raises(TypeError, match="columns must be"):
        read(text, columns="txu")
    with pytest.raises(TypeError, match=r"such as 'x=0\.5', but was 0"):
        read(text, columns={"u": 0})


def test_a_misspelt_heading_in_columns_is_not_passed_over(read):
    noisy = LONG.assign(noise=0.5).to_csv()
    assert_holds(read(noisy, columns={"Noise": "sigma"}), sigma=np.full(U.shape, 0.5))
    with pytest.raises(ValueError, match=r"columns names 'nosie'.* Did you mean 'noise'"):
        read(noisy, columns={"nosie": "sigma"})
    with pytest.raises(ValueError, match=r"columns names '7'.* It has \['t', '-0\.5', '1\.375'\]"):
        read(CLEAN["wide"], columns={"7": None})
    levels = LONG.rename(columns={"x": "Ort", "u": "Feld"}).pivot(index="t", columns="Ort")
    assert_holds(read(levels.to_csv(), columns={"Ort": "x", "Feld": "u"}))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("title\ntiem,x,u\n0,0,1", 2, "Did you mean 't' by 'tiem'?"),
        ("t,x,u,sigam\n0,0,1,1", 1, "Did you mean 'sigma'?"),
        ("t,x,u,u_imga\n0,0,1,1", 1, "Did you mean 'imag'?"),
        ("# t x u\nx,t,uu\n0,0,1", 2, "is not a number"),
        ("t,x,z,u\n0,0,0,1", 1, "no 'y'"),
        ("t,x,|u|\n0,0,1", 1, "no 'u'"),
        ("t,x,u,U\n0,0,1,2", 1, "all mean u"),
        ("t,x,u,imag\n0,0,1,2", 1, "both u and a part of u"),
        ("t,x,u (V),sigma (mV)\n0,0,1,2", 1, "one absolute unit"),
        ("t,x,u,sigma\ns,m,V,%\n0,0,1,2", 2, "one absolute unit"),
        ("t,x=1,x=1 y=2\n0,0,1", 1, "same number of coordinates"),
        ("t,x=1,x=2,sigma x=1\n0,1,1,1", 1, "sigma if any has it"),
        ("t,0.5,0.7x\n0,1,2", 2, "'0.7x' holds numbers"),
        ("x,0,0.1\n0.5,1,2", 1, "no 't'"),
        ("Time,A,B\n,1.0,0.6\n0.2,0.9,0.5", 1, "columns={'A': 'x=0.5', 'B': 'x=1.5'}"),
        (",Time,A,B\n,0,1.0,0.6\n,0.2,0.9,0.5", 1, "columns={'A': 'x=0.5', 'B': 'x=1.5'}"),
        ("Zeit,A,B\n,1.0,0.6\n0.2,0.9,0.5", 1, "no 't'"),
        ("t,A\n,1.5\n0.2,0.9", 1, "no 'x'"),
        (",0,1\n0.5,1,2", 1, "could be column numbers"),
        (",0.5,1\n0,1,2\n1,1,2", 1, "could be row numbers"),
        ("0 0.5 1\n1 0.5 2", 1, "no header"),
        ("t,x,u\n", 1, "no numbers"),
        ("t,x,u\n\n0,0,1\n0,1", 4, "2 cells, but the header on line 1 has 3"),
        ("t;1\n0,5\n", 2, "1 cell"),
        ("probe,t,x,u\n#1,0,1,2\nB,0,2,3", 2, "a comment or a label"),
        ("probe,t,x,u\nA,0,1,2\nA,1,1,3\nTotal,1,2,5", 4, "seems to sum up the others"),
        ("t 1 2\n0 1 1\n1  2", 3, "2 cells"),
        ("t,x,u\n0,5,0,5,1,5", 2, "Decimal commas need"),
        ("t,x,u,\n0,0,1,5", 2, "column 4, which has no heading"),
        (" t x u\n0 0 1 2\n0 1 1 2", 3, "not a row number"),
        ("t,1,2\n,1,2\n1,1,2", 2, "t is missing"),
        ("t\t1\t2\n\t1\t2\n1\t1\t2", 2, "t is missing"),
        ("note\tt\tx\tu\nrun 2\t\t0.5\t1", 2, "t is missing"),
        ("t,1,2\n0,1,2\n#N/A,1,2", 3, "t is missing"),
        ("t,x,u\n-1,0,1", 2, "t is negative"),
        ("t,x,u\n0,1j,1", 2, "x must be real"),
        ("t,x,u\n0,0,1e999", 2, "infinite"),
        ("t,x,u,sigma\n0,0,1,1\n1,0,1,", 3, "sigma must be positive"),
        ("t,x,re,im\n0,0,1,", 2, "one of its two parts"),
        ("t;x;u\n0;0;1,234", 2, "could be 1.234 or 1234"),
        ("t;x;u\n0;0,5;1\n1;0,5;1.234", 3, "could be 1.234 or 1234"),
        ("t;1,000\n0.5;1", 1, "could be 1.000 or 1000"),
        ('t,x,u,note\n0,0,1,"open\n1,0,1,a', 2, "quotation marks"),
        ("# t 1 2\n0 1 1\n# t 3 4\n0 1 1", 3, "other columns"),
        (savetxt(LONG * 1e-3, header="t x u")[:-2], 7, "truncated"),
        *(
            (f"t;x;u\n0;0;1\n1;0;{cell}\n", 3, f"{cell!r} in column 'u' is not a number")
            for cell in ("(0.5)", "1_0", "5%", "1.#INF", "#DIV/0!", "j", "1 2", "1.2.3", "1,234,5")
        ),
    ],
)
def test_doubts_are_refused_with_the_file_the_line_and_the_cause(read, text, line, cause):
    with pytest.raises(ValueError, match=rf"traces\.csv, line {line}: .*{re.escape(cause)}"):
        read(text)


@pytest.mark.parametrize(
    "limit", ["FILE_BYTES", "LINES", "LINE_LENGTH", "COLUMNS", "CELLS", "VALUES"]
)
@pytest.mark.parametrize("layout", CLEAN)
def test_limits(read, monkeypatch, limit, layout):
    monkeypatch.setattr(errors, f"MAX_{limit}", 2)
    with pytest.raises(ValueError, match=r"traces\.csv.* more than 2 .* the limit"):
        read(CLEAN[layout])


def test_a_sparse_table_is_refused_before_it_is_spread_out(read):
    with pytest.raises(ValueError, match="6,000 times and 6,000 probes"):
        read("t,x,u\n" + "".join(f"{i},{i},1\n" for i in range(6000)))


fragments = st.sampled_from([*'txyu019.,;\t \n\n"#-=()ej\0', "sigma", "nan", "1,000", "1e999"])
noise = st.binary(max_size=8) | st.lists(fragments, max_size=8).map(lambda f: "".join(f).encode())


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["", *WRITTEN.values()]), st.integers(0, 60), st.integers(0, 9), noise)
def test_any_bytes_give_observations_or_a_clear_error(read, text, start, length, inserted):
    try:
        outcome = repr(read(text.encode()[:start] + inserted + text.encode()[start + length :]))
    except ValueError as error:
        outcome = str(error)
    assert re.match(r"Observations\(|.*traces\.csv(, line \d+)?: \S", outcome)
