"""What a user named is shown as it was typed."""

import io
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import logkg_jax as lk
from drawn import headless as headless
from drawn import lump, made_up

T = np.arange(3.0)
NAMES = ["US$ 5 to US$ 6", "a$_$b", r"$\nosuch$", r"1\$ and $ \\", "_peak_height", "omega"]


def written(picture):
    """Each text in the picture's SVG file, where mathematics has lost its dollar signs."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        picture.figure.savefig(file := io.StringIO(), format="svg")
    texts = ElementTree.fromstring(file.getvalue()).iterfind(".//{*}text")
    return [
        "".join([span.text for span in text] or [text.text]).replace("\xa0", " ") for text in texts
    ]


@pytest.mark.parametrize("name", NAMES)
def test_the_names_of_records(name):
    records = {name: lk.Series(T, T), "dt": lk.Series(T, {name: 1j * T})}
    texts = written(lk.plot(made_up(lump, T, records=records), "records", part=["real", "modulus"]))
    assert {name, f"|{name}|", f"Re dt {name}"} <= set(texts)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_names_and_values_of_a_sweep(name):
    coords = {f"{name} 1": [name, "b", "c"], f"{name} 2": [0.5, 1.5], "lam": [name, "d"]}
    measure = xr.DataArray(np.ones((3, 2, 2)), coords, name=f"{name} 3")
    # In the legend and the title, the text stands beside mathematics.
    expected = {name, f"{name} 1", f"{name} 2 = 0.5", f"{name} 3", f"λ = {name}"}
    assert expected <= set(written(lk.plot(measure)))


def test_the_names_and_values_in_a_convergence_table():
    errors = {"l2": [4.0, 1, 4, 1], "l2_order": 2.0}
    table = {"_case": ["$a", "$a", "b$_$", "b$_$"], "dt": [0.2, 0.1] * 2, **errors, "status": "ok"}
    picture = lk.plot(lk.Convergence(pd.DataFrame(table), "dt"), norm="l2")
    assert {"_case = $a", "_case = b$_$"} <= set(written(picture))
    assert "mathjax_ignore" in lk.Convergence(pd.DataFrame(table), "dt")._repr_html_()


def test_tex_gets_no_command_from_a_name():
    with mpl.rc_context({"text.usetex": True}):
        picture = lk.plot(lk.Series(T, {r"\input{a_b} 5%": T}))
    assert picture.ax.get_ylabel() == r"\textbackslash{}input\{a\_b\} 5\%"


def test_a_table_in_a_notebook_holds_no_markup_and_no_mathematics():
    name, texts, classes = "<b>$a$ & $b$</b>", [], []
    parser = HTMLParser()
    parser.handle_data = texts.append
    parser.handle_starttag = lambda tag, attributes: classes.append(dict(attributes).get("class"))
    parser.feed(made_up(lump, T, records={name: lk.Series(T, T)})._repr_html_())
    assert name in texts
    assert {"mathjax_ignore", "tex2jax_ignore"} <= set(classes[0].split())
