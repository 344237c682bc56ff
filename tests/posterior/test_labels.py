"""Draws, levels and times are matched by what they are, and never by their place alone."""

import io

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
import xarray as xr

import pymc_spde as spde
from pymc_spde.distributions.node_axes import node_axes

AXIS = np.linspace(0, 1, 5)
MESH, FLIPPED = spde.Mesh.grid(AXIS, AXIS), spde.Mesh.grid(AXIS, AXIS[::-1])
XY = np.random.default_rng(1).random((25, 2))
QUIET = {"random_seed": 1, "progressbar": False}


def two_fields(method, dims=None, second=MESH):
    with pm.Model(coords={"node": range(25)}) as model:
        u, v = spde.Matern("u", MESH, 2, 1, dims=dims), spde.Matern("v", second, 1, 1, dims=dims)
        pm.Deterministic("surface", pm.math.exp(pm.Normal("level") + u))
        at_data = pm.Deterministic("at_data", spde.project(MESH, u, XY))
        pm.Normal("y", at_data + spde.project(second, v, XY), 0.1, observed=XY[:, 1])
        options = {"chains": 1, "tune": 5, "compute_convergence_checks": False}
        return model, method(20, **QUIET, **options if method is spde.sample else {})


@pytest.fixture(scope="module", params=[spde.fit, spde.sample])
def unnamed(request, tmp_path_factory):
    model, idata = two_fields(request.param)
    idata.to_netcdf(path := tmp_path_factory.mktemp("draws") / "fit.nc")
    return model, idata, az.from_netcdf(path)


READERS = [
    lambda mesh, draws: spde.predict(mesh, draws, XY),
    lambda mesh, draws: spde.integrate(mesh, draws),
    lambda mesh, draws: spde.exceedance(mesh, draws, 0),
    lambda mesh, draws: spde.excursion(mesh, draws, 0, prob=0.5),
    lambda mesh, draws: spde.plot.field(mesh, draws, time=0 if draws.ndim > 3 else None),
]


@pytest.mark.parametrize("read", READERS)
def test_a_sum_of_fields_without_dims_is_refused(unnamed, read):
    for idata in unnamed[1:]:
        total = idata.posterior["u"] + idata.posterior["v"]
        unmarked = xr.DataArray(total.values, dims=total.dims)  # as from pm.sample
        for draws in total, unmarked:
            with pytest.raises(ValueError, match=r"dims=.*evaluate"):
                read(MESH, draws)


def test_both_remedies_give_the_sum(unnamed):
    model, idata, _ = unnamed
    _, named = two_fields(spde.fit, dims="node")
    evaluated = spde.evaluate(idata, model["u"] + model["v"], model=model)
    for draws, post in (
        (evaluated, idata.posterior),
        (
            named.posterior["u"] + named.posterior["v"],
            named.posterior,
        ),
    ):
        expected = (post["u"].values + post["v"].values)[0].mean(0) @ MESH.projector(XY).T
        np.testing.assert_allclose(spde.predict(MESH, draws, XY)["mean"], expected)
        with pytest.raises(ValueError, match="another mesh"):
            spde.predict(FLIPPED, draws, XY)


def test_a_sum_of_areal_effects_without_dims_is_refused():
    areas = [shapely.box(x, 0, x + 1, 1) for x in range(3)]
    first, second = (xr.DataArray([1.0, 2, 3], dims=f"{name}_dim_0") for name in "uv")
    with pytest.raises(ValueError, match=r"dims=.*evaluate"):
        spde.plot.choropleth(areas, first + second)


@pytest.mark.parametrize("read", READERS)
def test_the_mesh_is_known_through_deterministics_arithmetic_and_files(unnamed, read):
    for idata in unnamed[1:]:
        post = idata.posterior
        for draws in post["surface"], np.exp(2 * post["u"] + post["level"]), az.extract(idata)["u"]:
            with pytest.raises(ValueError, match="another mesh"):
                read(FLIPPED, draws)


def test_one_value_for_each_node_keeps_its_mesh_too(unnamed):
    model, idata, _ = unnamed
    mean = idata.posterior["surface"].mean(["chain", "draw"])
    for call in (
        lambda: spde.project(FLIPPED, mean, XY),
        lambda: spde.project(FLIPPED, model["surface"], XY),
        lambda: spde.PointProcess.simulate(FLIPPED, mean),
        lambda: spde.plot.surface(FLIPPED, mean),
        lambda: spde.plot.field(FLIPPED, spde.summarize(idata, model["surface"], model=model)),
    ):
        with pytest.raises(ValueError, match="another mesh"):
            call()
    assert "mesh" not in idata.posterior["at_data"].attrs  # though it has as many values


def test_two_meshes_may_share_the_name_of_a_dimension():
    post = two_fields(spde.fit, dims="node", second=FLIPPED)[1].posterior
    for name, own, other in ("u", MESH, FLIPPED), ("v", FLIPPED, MESH):
        assert spde.predict(own, post[name]).sizes == {"node": 25}
        with pytest.raises(ValueError, match="another mesh"):
            spde.predict(other, post[name])


def test_as_many_times_as_nodes_are_told_apart():
    line = spde.Mesh.interval(range(4))
    with pm.Model(coords={"survey": range(4), "knot": range(4)}):
        u = spde.Matern("u", line, 3, 1, over=spde.IID(4), dims=("survey", "knot"))
        pm.Normal("y", u, 0.01, observed=np.arange(16.0).reshape(4, 4))
        draws = spde.fit(20, **QUIET).posterior["u"]
    for given in draws, draws.transpose("chain", "draw", "knot", "survey"):
        np.testing.assert_allclose(
            spde.predict(line, given, [0.5])["mean"][:, 0], [0.5, 4.5, 8.5, 12.5], atol=0.05
        )


@pytest.mark.parametrize(
    ("expression", "axis"),
    [
        (lambda u: u[1], -1),
        (lambda u: u[np.array([0, 2])], -1),
        (lambda u: u.mean(0), -1),
        (lambda u: u.T, -2),
        (lambda u: pt.stack([u[0], u[1]]), -1),
        (lambda u: np.ones((2, 3)) @ u, -1),
        (lambda u: u.sum(-1), None),
        (lambda u: u[:, ::-1], None),
        (lambda u: u[:, np.arange(25)[::-1]], None),
        (lambda u: u @ np.ones((25, 25)), None),
        (lambda u: spde.project(MESH, u, XY), None),
    ],
)
def test_the_axis_of_nodes_is_followed(expression, axis):
    u = spde.Matern.dist(MESH, 1, 1, over=spde.IID(3))
    assert node_axes([expression(u)]) == [set() if axis is None else {(axis, MESH)}]


ROWS = pd.DataFrame({"x": np.linspace(0, 1, 90), "gear": list("abc") * 30})
ROWS.loc[[0, 1, 89], "gear"] = list("cad")
ROWS["y"] = ROWS["gear"].map({"a": -3, "b": 0, "c": 3, "d": 0})
ROWS["y"] += np.random.default_rng(1).normal(0, 0.3, 90)
LINE, HALVES = spde.Mesh.interval(np.linspace(0, 1, 6)), np.arange(90) // 45


def builder(has_coords=True):
    def build(rows):
        data = ROWS.iloc[rows]
        codes, levels = pd.factorize(data["gear"])
        with pm.Model(coords={"gear": levels, "row": range(len(rows))}) as model:
            axis = {"dims": "gear"} if has_coords else {"shape": len(levels)}
            mean = pm.Normal("effect", 0, 5, **axis)[codes] + pm.Normal("own", 0, 0.1, dims="row")
            mean += spde.project(LINE, spde.Matern("u", LINE, 1, 0.05), data["x"])
            pm.Normal("y", mean, 0.3, observed=data["y"])
        return model

    return build


def test_levels_are_matched_by_label_and_a_new_one_has_its_prior():
    scores = spde.cross_validate(builder(), ROWS["x"], folds=HALVES, random_seed=1)
    means = ROWS.groupby([1 - HALVES, "gear"])["y"].mean()
    expected = means.reindex(zip(HALVES, ROWS["gear"], strict=True))[:-1]
    np.testing.assert_allclose(scores["mean"][:-1], expected, atol=0.06)
    assert scores["sd"][-1] == pytest.approx(5, rel=0.1)


def test_levels_that_only_the_order_of_the_rows_fixes_are_refused():
    with pytest.raises(ValueError, match=r"depends on the rows.*coords"):
        spde.cross_validate(builder(has_coords=False), ROWS["x"], folds=HALVES)


def test_folds_may_be_dates_of_any_resolution():
    def scores(folds):
        return spde.cross_validate(builder(), ROWS["x"], folds=folds, random_seed=1)

    dates = np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]")
    found = scores(dates[HALVES])
    assert found["rmse"] == scores(HALVES)["rmse"]
    np.testing.assert_array_equal(found["fold"], dates)


UNEVEN = [
    [2003, 2004, 2005, 2009],
    [2004, 2003, 2005, 2006],
    ["2003", "2004", "2005", "2009"],
    pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01", "2020-09-01"]),
]
FIELDS = [
    lambda times: spde.Matern("u", LINE, 1, 1, over=spde.AR1(times, 0.7), dims=("t", "node")),
    lambda times: spde.Smooth("u", LINE, 1, over=spde.RandomWalk(times), dims=("t", "node")),
    lambda times: spde.Diffusion("u", LINE, 1, 1, times=times, time_range=9, dims=("t", "node")),
]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("field", FIELDS)
def test_equal_steps_along_uneven_labels_warn(field):
    for labels in UNEVEN:
        coords = {"t": labels, "node": range(6)}
        with pm.Model(coords=coords), pytest.warns(UserWarning, match=r"AR1\(times, \.\.\.\)"):
            field(4)
        with pm.Model(coords=coords):
            field(range(4))
    for labels in (
        [1990, 1995, 2000, 2005],
        list("wxyz"),
        pd.date_range("2021", periods=4, freq="MS"),
    ):
        with pm.Model(coords={"t": labels, "node": range(6)}):
            field(4)


def test_the_one_unreadable_cell_is_named():
    lines = ["450000,6000000"] * 500
    lines[317] = "#DIV/0!,6000000"
    with pytest.raises(TypeError, match=r"'#DIV/0!', in row 317\."):
        spde.Mesh.from_points(pd.read_csv(io.StringIO("\n".join(["x,y", *lines]))))
