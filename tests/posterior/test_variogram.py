import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from oracles import matern_correlation
from scipy.spatial.distance import cdist

import pymc_spde as spde

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
XY, VALUES = RNG.random((700, 2)) * [3, 2], RNG.normal(size=700)
XY[1] = XY[0]
FIRST, SECOND = np.triu_indices(700, 1)


def assert_binned(found, distances, edges, kept=True):
    squares = (VALUES[FIRST] - VALUES[SECOND]) ** 2
    table = pd.DataFrame({"distance": distances, "semivariance": squares / 2})
    bins = table.groupby(
        pd.cut(np.where(kept, distances, np.nan), edges, include_lowest=True), observed=False
    )
    np.testing.assert_array_equal(found["pairs"], bins.size())
    for name in table:
        np.testing.assert_allclose(found[name], bins.mean()[name], rtol=1e-9)


@pytest.mark.parametrize("points", [XY, XY[:, :1], XY + 6e6], ids=["plane", "line", "far"])
def test_the_bins_are_those_of_all_pairs(points):
    distances = cdist(points, points)[FIRST, SECOND]
    edges = np.linspace(0, np.linalg.norm(np.ptp(points, axis=0)) / 3, 16)
    assert_binned(spde.variogram(points, VALUES), distances, edges)
    edges = [0.1, 0.15, 1, 9, 10]
    assert_binned(spde.variogram(points, VALUES, bins=edges), distances, edges)


def test_directions_run_clockwise_from_north():
    east, north = (XY[FIRST] - XY[SECOND]).T
    found = spde.variogram(XY, VALUES, directions=4, bins=(edges := [1e-9, 0.3, 0.6, 1]))
    for angle in (0, 45, 90, 135):
        turn = (np.degrees(np.arctan2(east, north)) - angle + 90) % 180 - 90
        assert_binned(found.sel(direction=angle), np.hypot(east, north), edges, abs(turn) <= 22.5)


def test_degrees_give_great_circles_across_the_date_line():
    degrees = XY * [20, 30] + [150, 10]
    lon, lat = np.radians(degrees).T
    haversine = np.sin((lat[FIRST] - lat[SECOND]) / 2) ** 2
    haversine += (
        np.cos(lat[FIRST]) * np.cos(lat[SECOND]) * np.sin((lon[FIRST] - lon[SECOND]) / 2) ** 2
    )
    wrapped = np.column_stack([(degrees[:, 0] + 180) % 360 - 180, degrees[:, 1]])
    found = spde.variogram(wrapped, VALUES, radius=6371)
    edges = np.linspace(0, found.attrs["max_distance"], 16)
    assert 2500 < edges[-1] < 3000
    assert_binned(found, 2 * 6371 * np.arcsin(np.sqrt(haversine)), edges)
    by_direction = spde.variogram(degrees, np.radians(degrees[:, 1]), radius=1, directions=[0, 90])
    assert (by_direction["semivariance"][0] > 3 * by_direction["semivariance"][1]).all()
    with pytest.warns(UserWarning, match="radius=6371"):
        spde.variogram(degrees, VALUES)
    series = pytest.importorskip("geopandas").GeoSeries.from_xy(*wrapped.T, crs=4326)
    xr.testing.assert_identical(spde.variogram(series, VALUES), found)


def test_missing_values_are_left_out():
    is_known = np.arange(700) % 3 > 0
    expected = spde.variogram(XY[is_known], VALUES[is_known])
    for values in (np.where(is_known, VALUES, np.nan), np.ma.array(VALUES, mask=~is_known)):
        xr.testing.assert_identical(spde.variogram(XY, values), expected)


def test_meuse_is_gstats(published):
    data = pd.read_csv(published / "meuse/data.csv")
    found = spde.variogram(data[["x", "y"]], np.log(data["zinc"]))
    assert found.attrs["max_distance"] == pytest.approx(1596.6, abs=0.05)
    assert found["pairs"][:3].values.tolist() == [57, 299, 419]
    np.testing.assert_allclose(found["distance"][:3], [79.3, 164.0, 267.4], atol=0.05)
    np.testing.assert_allclose(found["semivariance"][:3], [0.1234, 0.2162, 0.3028], atol=5e-5)


def test_the_rough_fit_finds_a_simulated_field():
    rng, found = np.random.default_rng(1), []
    covariance = 4 * matern_correlation(cdist(XY, XY) + 1e-9, 0.4, 1) + 0.7**2 * np.eye(700)
    for values in rng.multivariate_normal(np.zeros(700), covariance, 9, method="cholesky"):
        found.append([spde.variogram(XY, values).attrs[n] for n in ("range", "sigma", "noise")])
    np.testing.assert_allclose(np.median(found, axis=0), [0.4, 2, 0.7], rtol=0.2)


def test_the_plot_adds_a_fits_field_and_noise():
    found = spde.variogram(XY, VALUES, directions=2)
    assert len(spde.plot.variogram(found).collections) == 2
    mesh = spde.Mesh.grid(*[np.linspace(0, 3, 20)] * 2)
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset({"s": (("chain", "draw"), [[0.5]])})})
    with pm.Model():
        at_data = spde.project(mesh, spde.Matern("u", mesh, 0.8, 2), XY)
        pm.Normal("y", at_data, pm.HalfNormal("s"), observed=VALUES)
        distances, curve = spde.plot.variogram(found, idata).lines[0].get_data()
    expected = 0.25 + 4 * (1 - matern_correlation(distances[1:], 0.8, 1))
    np.testing.assert_allclose(curve, [0.25, *expected])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"values": VALUES[1:]}, "one for each of 700"),
        ({"values": VALUES * np.nan}, "at least two"),
        ({"values": VALUES * np.inf}, "values"),
        ({"points": 0 * XY}, "one place"),
        ({"max_distance": 1e-7}, "larger max_distance"),
        ({"bins": [0, 2, 1]}, "edges that increase"),
        ({"bins": [0, 1], "max_distance": 1}, "no use"),
        ({"points": XY[:, 0], "directions": 2}, "one direction"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spde.variogram(**{"points": XY, "values": VALUES} | given)
