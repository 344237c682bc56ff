"""Sums by label, beside pandas, and risks on areas."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_spde as spde
from pymc_spde.interpreter import evaluate

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"region": list("cabbcacc"), "people": RNG.integers(1, 99, 8)}, index=list("stuvwxyz")
)
DRAWS = xr.DataArray(
    RNG.normal(size=(1, 4, 2, 8)),
    {"area": TABLE.index, "year": [2001, 2002]},
    ("chain", "draw", "year", "area"),
)


@pytest.mark.parametrize("mean", [False, True])
def test_every_kind_of_values_gives_what_pandas_does(mean):
    rows = pd.DataFrame(DRAWS.values.reshape(-1, 8).T, TABLE.index)
    expected = rows.mul(TABLE.people, axis=0).groupby(TABLE.region).sum().T
    expected = (
        (expected / TABLE.groupby("region").people.sum() ** mean).to_numpy().reshape(1, 4, 2, 3)
    )
    shuffled = TABLE.iloc[::-1]
    found = spde.aggregate(
        DRAWS.T.transpose("year", "area", ...), shuffled.region, weights=shuffled.people, mean=mean
    )
    assert found["group"].values.tolist() == list("abc")
    np.testing.assert_allclose(found.transpose("chain", "draw", "year", "group"), expected)
    with pm.Model():
        values, people = pm.Data("values", DRAWS.values), pm.Data("people", TABLE.people.values)
    for given, weights in [(values, TABLE.people), (values, people)]:
        total = spde.aggregate(given, TABLE.region, weights=weights, mean=mean)
        np.testing.assert_allclose(evaluate(total), expected)
    plain = spde.aggregate(DRAWS.values, TABLE.region, weights=TABLE.people, mean=mean)
    np.testing.assert_allclose(plain, expected)


def test_categories_keep_their_order_and_empty_ones():
    groups = pd.Categorical(["z", "a", "z"], ["z", "none", "a"])
    np.testing.assert_array_equal(spde.aggregate([1, 2, 4], groups), [5, 0, 2])
    with pytest.raises(ValueError, match="no weight"):
        spde.aggregate([1, 2, 4], groups, mean=True)


@pytest.mark.parametrize(
    ("groups", "weights", "message"),
    [
        (["a", "b"], None, "one label for each"),
        (["a", None, "b"], None, "missing in row 1"),
        ([1, 1, 2], [1, 2], "weights has shape"),
        ([1, 1, 2], [1, np.nan, 2], "weights"),
    ],
)
def test_bad_groups_and_weights_are_named(groups, weights, message):
    with pytest.raises(ValueError, match=message):
        spde.aggregate([1.0, 2.0, 3.0], groups, weights=weights)


def test_risks_on_areas_need_no_mesh():
    means = np.array([-1, 2.0, 2.2, 6])
    draws = xr.DataArray(
        RNG.normal(means, size=(20000, 4)), {"area": list("abcd")}, ("draw", "area")
    )
    np.testing.assert_allclose(spde.exceedance(None, draws, 0), (draws > 0).mean("draw"))
    # Alone, b and c each exceed zero with 0.977 and 0.986, and together with 0.964.
    region = spde.excursion(None, draws, 0, prob=0.97)["region"]
    assert region["area"][region].values.tolist() == ["c", "d"]
    with pytest.raises(TypeError, match="None for areas"):
        spde.exceedance(np.eye(4), draws, 0)
