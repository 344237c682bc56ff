"""Maps of summaries, and figures of residuals."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
import xarray as xr

import pymc_spde as spde
from pymc_spde.plot.diagnostics import normal_band

MESH = spde.Mesh.grid([0, 5, 10], [0, 10])
# A grid of cells of 2 by 1, with holes, in no order.
CELLS = np.array([[7.0, 3], [1, 1], [3, 1], [1, 2], [7, 1]])
IMAGE = np.array([[np.nan, np.nan, np.nan, 0], [3, np.nan, np.nan, np.nan], [1, 2, np.nan, 4]])


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture
def summary():
    mean = xr.DataArray(np.arange(1.0, 11).reshape(2, 5), {"year": [2003, 2007]}, ("year", "cell"))
    return xr.Dataset({"mean": mean, "sd": mean / 10, "lower": mean - 1, "upper": mean + 2})


def shown(ax):
    return ax.images[0].get_array().filled(np.nan)


@pytest.mark.parametrize("norm", [None, "log"])
def test_a_summary_gets_panels_of_cells_on_one_scale(summary, norm):
    axes = spde.plot.field(MESH, summary.transpose(), "upper", points=CELLS, norm=norm)
    assert [ax.get_title() for ax in axes] == ["year 2003", "year 2007"]
    for ax, least in zip(axes, (3, 8), strict=True):
        np.testing.assert_array_equal(shown(ax), IMAGE + least)
        assert ax.images[0].get_extent() == pytest.approx([0, 8, 0.5, 3.5])
        assert ax.images[0].get_clim() == (3, 12)


def test_rasters_and_their_stacked_cells_need_no_points(summary):
    stacked = summary.assign_coords(x=("cell", CELLS[:, 0]), y=("cell", CELLS[:, 1]))
    raster = stacked.set_index(cell=["y", "x"]).unstack()
    for values in stacked, raster, raster["mean"]:
        np.testing.assert_array_equal(shown(spde.plot.field(MESH, values, time=1)), IMAGE + 6)


def test_draws_at_scattered_points_are_dots():
    rng = np.random.default_rng(0)
    xy, draws = rng.random((7, 2)), xr.DataArray(rng.normal(size=(50, 7)), dims=("draw", "site"))
    (dots,) = spde.plot.field(MESH, draws, "sd", points=xy, transform=np.exp).collections
    np.testing.assert_array_equal(dots.get_offsets(), xy)
    np.testing.assert_allclose(dots.get_array(), np.exp(draws).std("draw"))


def test_a_summary_at_the_nodes_is_drawn_as_the_field_is():
    draws = np.random.default_rng(0).normal(size=(20, MESH.n_nodes))
    images = [shown(spde.plot.field(MESH, v, "sd")) for v in (draws, spde.predict(MESH, draws))]
    np.testing.assert_array_equal(*images)


def test_a_summary_on_a_line_is_a_curve_with_its_band(summary):
    ax = spde.plot.field(spde.Mesh.interval([0, 9]), summary, points=[4, 3, 2, 1, 0], time=0)
    assert ax.lines[0].get_ydata().tolist() == [5, 4, 3, 2, 1]
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (0, 7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "places as `points`"),
        ({"points": CELLS[:4]}, "4 points"),
        ({"points": CELLS, "transform": np.exp}, "cannot be transformed"),
        ({"points": CELLS, "time": 2003}, "0-based"),
    ],
)
def test_a_summary_that_cannot_be_mapped_says_why(summary, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spde.plot.field(MESH, summary, **options)


@pytest.mark.parametrize("n", [1, 5, 60, 500])
def test_the_band_holds_whole_normal_samples_95_times_in_100(n):
    samples = np.sort(np.random.default_rng(0).normal(size=(5000, n)))
    lower, upper = normal_band(n)
    assert ((lower < samples) & (samples < upper)).all(axis=1).mean() == pytest.approx(
        0.95, abs=0.012
    )


def test_residuals_get_a_qq_plot_and_a_map_without_their_missing_values():
    values = np.array([2.0, np.nan, -1, 0.5, 0])
    qq, where = spde.plot.residuals(values, CELLS)
    x, y = qq.lines[-1].get_data()
    assert x == pytest.approx([-1.1503, -0.3186, 0.3186, 1.1503], abs=1e-4)
    assert y.tolist() == [-1, 0, 0.5, 2]
    np.testing.assert_array_equal(where.collections[0].get_offsets(), CELLS[[0, 2, 3, 4]])
    assert where.collections[0].get_array().tolist() == [2, -1, 0.5, 0]
    against = spde.plot.residuals(values, CELLS[:, 0])[1]
    assert against.collections[0].get_offsets()[0].tolist() == [7, 2]
    assert spde.plot.residuals(values, ax=qq) is qq
    with pytest.raises(ValueError, match="5 residuals and 4 points"):
        spde.plot.residuals(values, CELLS[:4])


@pytest.mark.parametrize("kind", ["mesh", "field", "choropleth", "residuals", "slice"])
def test_ticks_in_metres_are_written_out_and_do_not_run_together(kind):
    corners = np.array([[178_500, 5_329_600], [181_400, 5_333_700]])
    mesh, values = spde.Mesh.grid(*corners.T), np.arange(4.0)
    figure, axes = plt.subplots(1, 2, figsize=(8, 6), layout="constrained")
    ax = axes[1]
    if kind == "mesh":
        spde.plot.mesh(mesh, ax=ax)
    elif kind == "field":
        spde.plot.field(mesh, values, ax=ax)
    elif kind == "choropleth":
        spde.plot.choropleth([shapely.box(*corners.ravel())], [1.0], ax=ax)
    elif kind == "residuals":
        spde.plot.residuals(values, mesh.nodes, ax=axes)
    else:
        solid = spde.Mesh.grid(*corners.T, [0, 1000])
        spde.plot.field(solid, np.arange(8.0), slices={"z": 500}, ax=ax)
    figure.canvas.draw()
    low, high = ax.get_xlim()
    labels = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
    boxes = [text.get_window_extent() for text in labels]
    assert len(boxes) > 1
    assert "5330000" in [text.get_text() for text in ax.get_yticklabels()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


@pytest.mark.parametrize("count", [2, 4])
def test_a_row_of_wide_maps_keeps_its_titles_inside_the_figure(count):
    values = xr.DataArray(np.ones((count, 4)).cumsum(1), dims=("year", "node"))
    figure = spde.plot.field(spde.Mesh.grid([340, 440], [5600, 5630]), values)[0].figure
    figure.canvas.draw()
    drawn = figure.get_tightbbox()
    assert drawn.y0 >= 0 and drawn.y1 <= figure.get_figheight()


@pytest.mark.parametrize(
    ("style", "aspect"), [({}, 2), ({"aspect": "auto"}, "auto"), ({"aspect": None}, 1)]
)
def test_an_upright_slice_is_stretched_unless_an_aspect_is_given(style, aspect):
    solid = spde.Mesh.grid([0, 1], [0, 1], [0, 1], stretch=2)
    drawn = spde.plot.field(solid, np.arange(8.0), slices={"y": 0.5}, **style)
    assert np.ravel(drawn)[0].get_aspect() == aspect
