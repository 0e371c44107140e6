"""Random results come back from their files. Those of runs are in test_properties.py."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import logkg_jax as lk
from filed import assert_same
from tabulated import assert_holds

pytestmark = pytest.mark.usefixtures("no_trial")
seeded = settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)

texts = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=4)
# These come to the same in the characters that NetCDF allows.
names = st.sampled_from(["a/b", "a b", "a_b", "a_b_2", "", "."]) | texts
finite = st.floats(-1e300, 1e300)


@st.composite
def datasets(draw):
    sizes = draw(st.dictionaries(names, st.integers(0, 3), min_size=1, max_size=2))
    variables = {}
    for name in draw(st.lists(names, min_size=1, max_size=3, unique=True)):
        some = st.lists(st.sampled_from(list(sizes)), unique=True)
        dims = [name] if name in sizes else draw(some)
        dtype = draw(st.sampled_from([bool, "i1", "u8", "f4", "f8", "c8", "c16", "U4"]))
        elements = texts if dtype == "U4" else None
        variables[name] = dims, draw(arrays(dtype, [sizes[d] for d in dims], elements=elements))
    return xr.Dataset(variables, attrs=draw(st.dictionaries(texts, st.none() | texts, max_size=1)))


@st.composite
def observations(draw):
    """With rising times and positions, which a long table does not sort anew."""
    t = sorted(draw(st.sets(st.floats(0, 1e300), min_size=1, max_size=3)))
    x = sorted(draw(st.sets(finite, min_size=1, max_size=3)))
    u = draw(arrays(float, (len(t), len(x)), elements=finite | st.just(np.nan)))
    u[0, 0] = draw(finite)
    return lk.Observations(t, x, u * draw(st.sampled_from([1, 1 - 0.5j])))


@pytest.mark.slow
@seeded
@given(datasets(), st.dictionaries(st.sampled_from(["a", "é.1"]), texts))
def test_a_dataset_and_its_notes(tmp_path, dataset, notes):
    lk.save(dataset, path := tmp_path / "a.nc", notes=notes)
    loaded = lk.load(path)
    xr.testing.assert_identical(loaded, dataset)
    for name, array in dataset.variables.items():
        assert loaded[name].dtype == array.dtype or array.dtype.kind == "U"
    assert lk.read_notes(path) == notes


@seeded
@given(observations(), st.sampled_from([",.", ";,", "\t.", "\t,", " ."]), st.booleans())
def test_observations_saved_and_as_a_table(tmp_path, seen, marks, is_wide):
    lk.save(seen, tmp_path / "a.nc")
    assert_same(lk.load(tmp_path / "a.nc"), seen)

    separator, decimal = marks
    frame = pd.DataFrame(seen.u, pd.Index(seen.t, name="t"), pd.Index(seen.x, name="x"))
    table = frame if is_wide else frame.stack(future_stack=True).rename("u")
    table.to_csv(tmp_path / "a.csv", sep=separator, decimal=decimal, na_rep="nan")
    assert_holds(lk.Observations.read(tmp_path / "a.csv", decimal=decimal), seen.t, seen.x, seen.u)
