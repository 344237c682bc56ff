"""Points, domains and rasters as GIS programs hand them over, and take them back."""

import warnings

import numpy as np
import pymc as pm
import pytest
import shapely

import pymc_spde as spde

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RING = np.add([[5013, 6007], [5420, 6050], [5200, 6390]], [5e5, 6e6])
STRIP = shapely.box(0, 0, 1, 0.5)
SQUARE = spde.Mesh.grid([0, 1, 2], [0, 1, 2])


def test_depths_at_one_place_are_named_and_other_heights_are_ignored():
    SQUARE.projector(shapely.points([[1, 1, 5], [1, 2, 7], [1, 1, 5]]))
    with pytest.warns(UserWarning, match="up to 100 apart, in rows 0, 2.*force_2d"):
        SQUARE.projector(shapely.points([[1, 1, -5], [1, 2, 7], [1, 1, -105]]))


@pytest.mark.parametrize("domain", [[STRIP, STRIP], shapely.MultiPolygon([STRIP, STRIP])])
def test_a_strip_that_is_listed_twice_is_named(domain):
    with pm.Model():
        spde.PointProcess("a", SQUARE, 0.0, observed=[], domain=[STRIP, shapely.box(0, 0.5, 1, 1)])
        with pytest.warns(UserWarning, match="50.0% of their area counts only once"):
            spde.PointProcess("b", SQUARE, 0.0, observed=[], domain=domain)


@pytest.fixture(scope="module")
def mapped():
    pytest.importorskip("rioxarray")
    mesh = spde.Mesh.from_polygon(shapely.Polygon(RING), max_edge=80, crs="EPSG:32633")
    return mesh, spde.predict(mesh, mesh.nodes[:, 0], grid=40)


@pytest.mark.filterwarnings("ignore:Use `@` matmul")
def test_a_geotiff_has_a_nodata_tag_and_an_origin_on_the_cells(mapped, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    for raster in (mapped[1]["mean"], mapped[1]):
        raster.rio.to_raster(tmp_path / "map.tif")
        with rasterio.open(tmp_path / "map.tif") as file:
            assert np.isnan(file.nodata)
            assert tuple(file.bounds) == (505_000, 6_006_000, 505_440, 6_006_400)


def test_a_rotated_raster_is_refused_with_its_cause(mapped, tmp_path):
    rasterio, rioxarray = pytest.importorskip("rasterio"), pytest.importorskip("rioxarray")
    layout = {"width": 4, "height": 4, "count": 1, "dtype": "float32", "crs": "EPSG:32633"}
    turned = rasterio.Affine(32, 24, 505_100, 24, -32, 6_006_200)
    with rasterio.open(tmp_path / "turned.tif", "w", transform=turned, **layout) as file:
        file.write(np.zeros((1, 4, 4), "float32"))
    mesh, raster = mapped[0], rioxarray.open_rasterio(tmp_path / "turned.tif").load()
    with pytest.raises(ValueError, match=r"rotated.*rio\.reproject"):
        spde.predict(mesh, mesh.nodes[:, 0], grid=raster)
    with warnings.catch_warnings(action="ignore"):
        raster = raster.rio.reproject(raster.rio.crs)
    found = spde.predict(mesh, mesh.nodes[:, 0], grid=raster)
    assert abs(found["mean"] - found["x"]).max() < 1e-6
