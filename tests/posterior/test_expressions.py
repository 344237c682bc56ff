"""evaluate and summarize, against the same sums made by hand from the raw draws."""

import subprocess
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_spde as spde
from pymc_spde._runtime import memory
from pymc_spde.distributions.quick_projection import with_quick_projections
from pymc_spde.interpreter import Program
from pymc_spde.posterior import progress, statistics

MESH = spde.Mesh.grid(np.linspace(0, 1, 4), np.linspace(0, 1, 3))
YEARS = [2003, 2004, 2007]
QUIET = {"random_seed": 1, "progressbar": False}


def table(n, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.random((n, 3)), columns=["X", "Y", "depth"], index=np.arange(n)[::-1])


TOWS, GRID = table(30, 0), table(7, 1)


def build(mesh=MESH, years=YEARS):
    with pm.Model(coords={"year": years, "tow": TOWS.index}) as model:
        sigma = pm.HalfNormal("sigma")
        omega = spde.Matern("omega", mesh, range=0.7, sigma=sigma)
        epsilon = spde.Matern("epsilon", mesh, range=0.7, sigma=0.3, over=spde.IID(len(years)))
        level, slope = pm.Normal("level", dims="year"), pm.Normal("slope")

        def log_density(rows, year, depth=None):
            xy, depth = rows[["X", "Y"]], rows.depth.to_numpy() if depth is None else depth
            fields = spde.project(mesh, omega, xy) + spde.project(mesh, epsilon, xy, time=year)
            return level[year] + slope * depth + fields

        depth = pm.Data("depth", TOWS.depth.to_numpy(), dims="tow")
        eta = pm.Deterministic("eta", log_density(TOWS, np.arange(30) % 3, depth), dims="tow")
        pm.Normal("y", eta, 0.5, observed=np.sin(4 * TOWS.X.to_numpy()), dims="tow")
    return model, log_density


def by_hand(posterior, rows=GRID):
    """The density, of shape (chain, draw, year, row)."""
    A, draws = (
        MESH.projector(rows[["X", "Y"]]).toarray(),
        {k: v.values for k, v in posterior.items()},
    )
    nodal = draws["omega"][:, :, None] + draws["epsilon"] + draws["level"][..., None]
    return np.exp(nodal @ A.T + draws["slope"][..., None, None] * rows.depth.to_numpy())


def on_grid(log_density, rows=GRID):
    return pm.math.exp(pm.math.stack([log_density(rows, year) for year in range(3)]))


@pytest.fixture(scope="module")
def idata():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        return spde.fit(120, model=build()[0], **QUIET)


@pytest.fixture
def posterior(idata):
    return xr.Dataset(dict(idata.posterior.data_vars))


def test_an_index_built_after_the_fit_is_labelled_and_changes_nothing(idata, capsys):
    model, log_density = build()
    before = dict(model.named_vars), model.coords.copy(), pytensor.dprint(model["y"], file="str")
    with model:
        index = spde.evaluate(idata, 4 * on_grid(log_density).sum(-1), dims="year")
    np.testing.assert_allclose(index, 4 * by_hand(idata.posterior).sum(-1))
    assert index.dims == ("chain", "draw", "year")
    assert index["year"].values.tolist() == YEARS
    assert before == (model.named_vars, model.coords, pytensor.dprint(model["y"], file="str"))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("prob", [0.02, 0.5, 0.95, 0.9999])
@pytest.mark.parametrize("buffer", [3000, 10**6])
def test_a_summary_is_that_of_all_the_draws(idata, monkeypatch, prob, buffer):
    monkeypatch.setattr(statistics, "_BUFFER_BYTES", buffer)
    monkeypatch.setattr(statistics, "_BLOCK_SIZE", 200)
    model, log_density = build()
    cells = 1e6 + on_grid(log_density)  # which a sum of squares would not survive
    found = spde.summarize(idata, cells, dims=("year", "cell"), prob=prob, model=model)
    draws = by_hand(idata.posterior)[0]
    ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    np.testing.assert_allclose(found["sd"], draws.std(0), rtol=1e-7)
    located = found[["mean", "lower", "upper"]].to_dataarray() - 1e6
    np.testing.assert_allclose(located, [draws.mean(0), *ends], atol=1e-8)
    assert (found["sd"].dims, found.attrs) == (("year", "cell"), {"prob": prob})


@pytest.mark.parametrize("n", [1, 2, 22, 23, 400])
def test_running_statistics_take_trends_ties_and_values_that_are_not_finite(n):
    draws = np.column_stack([np.arange(n), -np.arange(n), np.arange(n) % 2, np.ones((n, 2))])
    draws[n // 2, 3:] = np.nan, np.inf
    found = statistics.RunningStatistics(n, 0.95).of(draws, 5)
    finite = draws[:, :3]
    expected = [finite.mean(0), finite.std(0), *np.quantile(finite, [0.025, 0.975], axis=0)]
    np.testing.assert_allclose(found[:, :3], expected)
    assert np.isnan(found[:, 3]).all()
    assert found[0, 4] == np.inf


def test_a_summary_does_not_hold_the_draws(monkeypatch):
    with pm.Model() as model:
        cells = pm.Normal("a") * np.arange(10_000)
    draws = xr.Dataset({"a": (("chain", "draw"), np.random.default_rng(0).normal(size=(2, 500)))})
    tracemalloc.start()
    spde.summarize(draws, cells, model=model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10_000 * 1000 / 6
    monkeypatch.setattr(memory, "total_memory", lambda: 5e7)
    with pytest.raises(MemoryError, match=r"spde\.summarize"):
        spde.evaluate(draws, cells, model=model)


def test_a_program_lets_go_of_what_it_no_longer_needs():
    x = y = pt.dvector()
    for _ in range(30):
        y = pt.cos(y) + y
    program, value = Program([x], [y]), np.ones(100_000)
    tracemalloc.start()
    (found,) = program(value)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * value.nbytes
    np.testing.assert_allclose(found, np.pi / 2)


@pytest.mark.parametrize("mesh", [MESH, spde.Mesh.interval([0, 0.3, 1])], ids=["plane", "line"])
@pytest.mark.parametrize("time", [None, 2, np.int8(1), [2, 0, 0, 1], [1, 1, 1, 1]])
def test_projections_take_one_time_many_or_none(mesh, time):
    rng = np.random.default_rng(0)
    values, points = rng.normal(size=(2, 3, mesh.n_nodes)), rng.random((4, mesh.nodes.shape[1]))
    field = pt.tensor(shape=values.shape)
    plain = spde.project(mesh, field, points, time=time)
    (quick,) = with_quick_projections([plain])
    assert quick is not plain
    expected = values @ mesh.projector(points).toarray().T
    expected = expected if time is None else expected[:, time, np.arange(4)]
    for found in Program([field], [plain, quick])(values):
        np.testing.assert_allclose(found, expected)


def test_deterministics_data_and_observations_are_as_they_are_now(idata):
    model, _ = build()
    eta, slope = idata.posterior["eta"], idata.posterior["slope"]
    with model:
        xr.testing.assert_allclose(spde.evaluate(idata, model["eta"]), eta)
        misfit = spde.evaluate(idata, model["y"] - model["eta"])
        np.testing.assert_allclose(misfit, np.sin(4 * TOWS.X.to_numpy()) - eta)
        pm.set_data({"depth": TOWS.depth.to_numpy() + 1})
        xr.testing.assert_allclose(spde.evaluate(idata, model["eta"]), eta + slope)


def test_a_deterministic_kept_alone_serves_until_its_data_change(idata, posterior):
    model, _ = build()
    kept = SimpleNamespace(posterior=posterior[["eta"]], constant_data=idata.constant_data)
    with model:
        np.testing.assert_allclose(spde.evaluate(kept, 2 * model["eta"]), 2 * posterior["eta"])
        pm.set_data({"depth": np.zeros(30)})
        with pytest.raises(ValueError, match="'depth' has changed"):
            spde.evaluate(kept, 2 * model["eta"])


def test_draws_may_be_thinned_stacked_or_transposed(posterior):
    model, log_density = build()
    level, expected = model["level"], posterior["level"]
    thinned = posterior.isel(draw=slice(5, None, 7))
    xr.testing.assert_equal(spde.evaluate(thinned, level, model=model), thinned["level"])
    stacked = spde.evaluate(posterior.stack(sample=("chain", "draw")), level, model=model)
    xr.testing.assert_equal(stacked.unstack().transpose(*expected.dims), expected)
    turned = posterior.transpose("draw", ..., "chain")
    np.testing.assert_allclose(
        spde.evaluate(turned, on_grid(log_density), model=model), by_hand(posterior)
    )


def test_any_op_will_do(posterior):
    model, _ = build()
    level, draws = model["level"], posterior["level"].values
    slopes = pt.grad(spde.project(MESH, model["omega"] ** 2, [[0, 0]]).sum(), model["omega"])
    cases = [
        (level.argmax(), draws.argmax(-1)),
        (level > 0, draws > 0),
        ([level[0], level[1] - level[0]], np.diff(draws[..., :2], prepend=0)),
        (pt.linalg.solve(2 * np.eye(3), pt.sort(level).cumsum()), np.sort(draws).cumsum(-1) / 2),
        (slopes[0], 2 * posterior["omega"].values[..., 0]),
        (spde.integrate(MESH, model["omega"]), spde.integrate(MESH, posterior["omega"])),
        (pt.ones(2), np.ones((1, 120, 2))),
    ]
    for expression, expected in cases:
        found = spde.evaluate(posterior, expression, model=model)
        np.testing.assert_allclose(found, expected)
        assert found.dtype == expected.dtype
    share = spde.summarize(posterior, level[0] > 0, model=model)["mean"]
    assert share == pytest.approx((draws[..., 0] > 0).mean())


def added_variable(model):
    with model:
        return pm.Normal("late") + model["slope"]


FAULTS = [
    (added_variable, r"no draws of \['late'\]"),
    (lambda model: build()[0]["slope"] * 2, "'slope', which is not one of this model's"),
    (lambda model: pm.Poisson.dist(model["sigma"]), "random variable.*posterior_predictive"),
    (lambda model: model.rvs_to_values[model["sigma"]] + 1, "'sigma_log__', which has no value"),
    (lambda model: model["level"][model["level"] > 0.3], "in one draw and"),
    (lambda model: np.ones(3), "must be a tensor"),
]


@pytest.mark.parametrize("function", [spde.evaluate, spde.summarize])
@pytest.mark.parametrize(("make", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_what_the_draws_do_not_determine_is_named(idata, function, make, message):
    model, _ = build()
    with pytest.raises((TypeError, ValueError), match=message):
        function(idata, make(model), model=model)


@pytest.mark.parametrize(
    ("options", "name", "message"),
    [
        ({"years": [*YEARS, 2009]}, "level", r"'level' have shape \(3,\).*\(4,\)"),
        ({"years": YEARS[::-1]}, "level", "labels.*along 'year'"),
        ({"mesh": spde.Mesh.grid([0, 1], [0, 1])}, "omega", r"'omega' have shape \(12,\)"),
        ({"mesh": spde.Mesh.grid(range(4), range(3))}, "omega", "'omega'.*another mesh"),
    ],
)
def test_draws_of_another_model_are_refused(idata, options, name, message):
    model, _ = build(**options)
    with pytest.raises(ValueError, match=message):
        spde.evaluate(idata, model[name].sum(), model=model)


def test_wrong_dims_draws_and_models_are_named(idata):
    model, log_density = build()
    cells = on_grid(log_density)
    for dims in "year", ("cell", "year"), ("a", "a"), ("draw", "cell"), [YEARS, "cell"]:
        with pytest.raises((TypeError, ValueError), match="`dims`"):
            spde.evaluate(idata, cells, dims=dims, model=model)
    with pytest.raises(TypeError, match="model="):
        spde.evaluate(idata, cells)
    with pytest.raises(TypeError, match=r"result of spde\.fit"):
        spde.evaluate(idata.posterior["omega"], cells, model=model)


def test_only_long_work_shows_progress(idata, monkeypatch, capsys):
    model, _ = build()
    for patience in np.inf, 0:
        monkeypatch.setattr(progress, "_PATIENCE_SECONDS", patience)
        spde.summarize(idata, model["level"], model=model)
        assert ("100%" in capsys.readouterr().err) == (patience == 0)


def test_a_covariate_raster_becomes_a_geotiff_with_its_missing_cells(idata, tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    x, y = np.linspace(0.1, 1.1, 6), np.linspace(0.9, 0.1, 5)
    depth = xr.DataArray(np.add.outer(y, x), {"y": y, "x": x}).rio.write_crs("EPSG:32609")
    depth[:, -1] = depth[1, 2] = np.nan  # a column beyond the mesh, and a hole
    model, log_density = build()

    cells = depth.stack(cell=("y", "x")).dropna("cell")
    rows = pd.DataFrame({"X": cells.x, "Y": cells.y, "depth": cells})
    summary = spde.summarize(idata, on_grid(log_density, rows), dims=("year", "cell"), model=model)
    maps = summary.assign_coords(cells.coords).unstack("cell").reindex_like(depth)
    maps["mean"].rio.write_crs(depth.rio.crs).rio.to_raster(tmp_path / "map.tif")

    with rioxarray.open_rasterio(tmp_path / "map.tif") as read:
        assert read.rio.crs == depth.rio.crs
        np.testing.assert_allclose(read.y, y)
        np.testing.assert_array_equal(read[0].isnull(), depth.isnull())
        expected = by_hand(idata.posterior, rows).mean((0, 1))
        np.testing.assert_allclose(read.values[:, depth.notnull()], expected)


@pytest.mark.slow
def test_saved_draws_serve_a_model_rebuilt_in_a_new_process(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    script = f"""
import runpy, arviz as az, pymc_spde as spde
names = runpy.run_path({__file__!r})
model, log_density = names["build"]()
cells = names["on_grid"](log_density)
spde.evaluate(az.from_netcdf("fit.nc"), cells, model=model).to_netcdf("cells.nc")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_allclose(xr.load_dataarray(tmp_path / "cells.nc"), by_hand(idata.posterior))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # of the short chains
@pytest.mark.parametrize("sample", [spde.sample, pm.sample])
def test_every_sampler_serves(sample):
    model, log_density = build()
    with model:
        idata = sample(4, tune=4, chains=2, cores=1, **QUIET)
        np.testing.assert_allclose(
            spde.evaluate(idata, on_grid(log_density)), by_hand(idata.posterior)
        )
