"""Areas and times are matched by label, wherever both sides have labels."""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr

import pymc_spde as spde
from pymc_spde.mesh.reading.neighbours import as_adjacency

geopandas, libpysal = pytest.importorskip("geopandas"), pytest.importorskip("libpysal")
pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_labelled_areas")

BOXES = [shapely.box(x, 0, x + 1, 1) for x in range(5)]
CHAIN = np.eye(5, k=1) + np.eye(5, k=-1)
LISTS = [np.flatnonzero(row).tolist() for row in CHAIN]
ORDER = [3, 0, 4, 2, 1]
NAMES = ["Oban", "Ayr", "Wick", "Elgin", "Perth"]
DAYS = pd.to_datetime(["2024-03-04", "2024-01-01", "2024-05-02", "2024-02-01", "2023-01-01"])
KINDS = {
    "text": NAMES,
    "codes": [7010, 1001, 9003, 3005, 8000],
    "floats": [0.7, 0.1, 2.5, 0.3, 1.0],
    "dates": DAYS.tolist(),
    "tuples": [(name, 1) for name in NAMES],
}
MESH = spde.Mesh.interval(range(4))


def table(labels):
    return geopandas.GeoDataFrame(geometry=BOXES, index=pd.Index(labels, tupleize_cols=False))


def mapping(labels):
    return {labels[i]: [labels[j] for j in LISTS[i]] for i in ORDER}


FORMS = {
    "index": lambda labels: table(labels).iloc[ORDER],
    "series": lambda labels: table(labels).geometry.iloc[ORDER],
    "dict": mapping,
    "W": lambda labels: libpysal.weights.W(mapping(labels), id_order=[labels[i] for i in ORDER]),
    "matrix": lambda labels: pd.DataFrame(CHAIN, *[table(labels).index] * 2).iloc[ORDER, ::-1],
}


def log_density(neighbours, labels=None):
    with pm.Model(coords={} if labels is None else {"area": labels}):
        u = spde.ICAR("u", neighbours, sigma=1, dims=None if labels is None else "area")
    return pytest.approx(float(pm.logp(u, [-2.0, -0.9, 0.1, 0.8, 2.0]).eval()))


@pytest.mark.parametrize("labels", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_areas_take_the_order_of_the_coords(form, labels):
    found = as_adjacency(form(labels), pd.Index(labels, tupleize_cols=False))
    np.testing.assert_array_equal(found.toarray(), CHAIN)


@pytest.mark.parametrize(
    ("neighbours", "labels"),
    [
        (table(NAMES).sort_index(), NAMES),
        (table(NAMES).sort_index().reset_index(), NAMES),
        (libpysal.graph.Graph.build_contiguity(table(NAMES).sort_index()), NAMES),
        (FORMS["W"](range(5)), range(5)),
        (FORMS["index"](KINDS["codes"]), [str(code) for code in KINDS["codes"]]),
        (table(ORDER), NAMES),
        (table(range(5)).assign(rank=[2, 1, 5, 3, 4]), range(1, 6)),
        (table(range(5)).assign(id=ORDER), ORDER),
    ],
    ids=["index", "column", "graph", "numbers", "as text", "row numbers", "ranks", "own ids"],
)
def test_a_model_gets_the_true_neighbours(neighbours, labels):
    assert log_density(neighbours, labels).expected == log_density(CHAIN)


@pytest.mark.parametrize("form", [*FORMS.values(), lambda labels: table(labels).reset_index()])
def test_a_label_that_one_side_lacks_is_named(form):
    with pytest.raises(ValueError, match=r"only in .*'Wick'; only in the coords of 'area': 'Wik'"):
        log_density(form(NAMES), ["Oban", "Ayr", "Wik", "Elgin", "Perth"])


def test_doubtful_matches_warn():
    with pytest.warns(UserWarning, match="matched by position.*'Oban'.*7010"):
        assert log_density(table(NAMES), KINDS["codes"]).expected == log_density(CHAIN)
    with pytest.warns(UserWarning, match="row numbers.*matched as labels"):
        assert log_density(FORMS["index"](range(5)), range(5)).expected == log_density(CHAIN)


@pytest.mark.parametrize("labels", KINDS.values(), ids=KINDS)
def test_a_map_is_painted_by_label(labels):
    series = pd.Series(np.arange(5.0), table(labels).index)
    for values in (series, xr.DataArray(series.to_numpy(), {"a": series.index.to_numpy()}, "a")):
        shapes = spde.plot.choropleth(table(labels).iloc[ORDER], values).collections[0]
        west = [path.vertices[:, 0].min() for path in shapes.get_paths()]
        np.testing.assert_array_equal(shapes.get_array(), west)
    with pytest.raises(ValueError, match="only in the index of areas"):
        spde.plot.choropleth(table(labels), series.iloc[1:])
    plt.close("all")


def test_draws_without_labels_are_painted_by_position():
    draws = xr.DataArray(np.array(ORDER, float), {"u_dim_0": np.arange(5)})
    shapes = spde.plot.choropleth(table(range(5)).iloc[ORDER], draws).collections[0]
    assert [path.vertices[:, 0].min() for path in shapes.get_paths()] == ORDER
    plt.close("all")


WITH_ISLAND = np.pad(CHAIN, (0, 1))
FROM_ONE = [[j + 1 for j in row] for row in LISTS]
LINES = [[i + 1, len(row), *row] for i, row in enumerate([*FROM_ONE, []])]


@pytest.mark.parametrize(
    "lists",
    [
        [*LISTS, []],
        [*FROM_ONE, []],
        [*FROM_ONE, [0]],
        [*FROM_ONE, 0],
        [np.array(row, float) for row in [*FROM_ONE, [0]]],
        pd.Series([*map(set, LISTS), set()]),
        LINES[::-1],
        [[6], *LINES, []],
        [[i, len(row), *row] for i, row in enumerate([*LISTS, []])],
        dict(enumerate([*LISTS, []])),
        {i: dict.fromkeys(row, 1.0) for i, row in enumerate([*LISTS, []])},
    ],
)
def test_lists_of_neighbours_are_read(lists):
    np.testing.assert_array_equal(as_adjacency(lists).toarray(), WITH_ISLAND)


def test_lists_of_equal_length_are_no_matrix():
    ring = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)
    lists = [np.flatnonzero(row).tolist() for row in ring]
    for form in (lists, [[i, 2, *row] for i, row in enumerate(lists)]):
        np.testing.assert_array_equal(as_adjacency(form).toarray(), ring)


@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ([[1], [0, 7], [1]], "from 0 to 2"),
        ([[1], [0, 2], []], "not symmetric"),
        ({"a": ["b"]}, "'b'"),
    ],
)
def test_faulty_lists_are_named(lists, message):
    with pytest.raises(ValueError, match=message):
        as_adjacency(lists)


def in_time(times, labels, unit=None):
    with pm.Model(coords={"t": labels, "node": range(4)}):
        spde.Diffusion("v", MESH, 2, 1, times=times, unit=unit, time_range=9, dims=("t", "node"))
        return spde.Matern(
            "u", MESH, 2, 1, over=spde.AR1(times, 0.5, unit=unit), dims=("t", "node")
        )


def test_times_must_be_their_coords_unless_those_rename_them():
    years = [2003, 2004, 2007]
    for labels in ([2003.0, 2004.0, 2007.0], ["a", "b", "c"], range(3), [3, 4, 7]):
        assert in_time(years, labels).type.shape == (3, 4)
    for labels, message in ((years[::-1], "from position 0"), ([2003, 2004, 2005], "coords: 2005")):
        with pytest.raises(ValueError, match=message):
            in_time(years, labels)
    with pytest.raises(ValueError, match="2023-01-01"):
        in_time(DAYS.sort_values(), [day.date() for day in DAYS], "day")


@pytest.mark.parametrize(
    "labels",
    [
        *KINDS.values(),
        [day.date() for day in DAYS],
        DAYS.tz_localize("Europe/Oslo"),
        DAYS.to_period("M"),
        [datetime.timedelta(days=n) for n in ORDER],
    ],
)
def test_draws_must_have_the_models_labels_of_any_type(labels):
    def level(labels):
        with pm.Model(coords={"year": labels}) as model:
            return pm.Normal("b", dims="year"), model

    b, model = level(labels)
    values = np.arange(5.0)[None, None]
    posterior = xr.Dataset(
        {"b": (("chain", "draw", "year"), values)}, {"year": table(labels).index}
    )
    np.testing.assert_array_equal(spde.evaluate(posterior, b, model=model), values)
    b, model = level(labels[::-1])
    with pytest.raises(ValueError, match=r"other labels along 'year'.*from position 0"):
        spde.evaluate(posterior, b, model=model)


def test_rows_and_nodes_out_of_order_are_refused():
    rows = pd.DataFrame({"x": [0.5, 1.5, 2.5], "t": [0, 1, 1]}, index=list("abc"))
    with pm.Model():
        u = spde.Matern("u", MESH, 2, 1, over=spde.IID(2))
        with pytest.raises(ValueError, match="rows of time are in another order"):
            spde.project(MESH, u, rows.x, time=rows.t[::-1])
        pm.Normal("y", spde.project(MESH, u, rows.x, time=rows.t), observed=[1, 2, 3])
        draws = spde.fit(10, progressbar=False).posterior["u"]
    with pytest.raises(ValueError, match="sortby"):
        spde.predict(MESH, draws[..., ::-1], [0.5])
