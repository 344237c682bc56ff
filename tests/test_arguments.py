"""Every entry point reads its arguments in the same way."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_spde as spde

MESH = spde.Mesh.grid([0, 1, 2], [0, 1])
XY = np.array([[0.5, 0.25], [1.0, 0.75]])
DRAWS = np.arange(18.0).reshape(3, 6)
IN_TIME = DRAWS.reshape(1, 1, 3, 6)
MASKED_TIME = np.ma.masked_equal([0, 1], 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda mesh: spde.predict(mesh, DRAWS),
        lambda mesh: spde.exceedance(mesh, DRAWS, 0),
        lambda mesh: spde.excursion(mesh, DRAWS, 0),
        lambda mesh: spde.integrate(mesh, DRAWS),
        lambda mesh: spde.PointProcess("p", mesh, 0.0, observed=XY),
        lambda mesh: spde.PointProcess.simulate(mesh, DRAWS[0]),
        lambda mesh: spde.plot.mesh(mesh),
        lambda mesh: spde.plot.field(mesh, DRAWS),
        lambda mesh: spde.plot.exceedance(mesh, DRAWS, 0),
        lambda mesh: spde.plot.surface(mesh, DRAWS[0]),
        lambda mesh: spde.plot.hat(mesh, 0),
    ],
)
def test_points_in_place_of_a_mesh_are_named(call):
    with pm.Model(), pytest.raises(TypeError, match="must be a Mesh"):
        call(XY)


CASES = [
    (lambda: spde.predict(MESH, np.ma.masked_equal(DRAWS, 4)), r"missing.*nodes \[4\]"),
    (lambda: spde.predict(MESH, IN_TIME, XY, time=MASKED_TIME), r"rows \[1\] hold \[nan\]"),
    (lambda: spde.PointProcess("p", MESH, DRAWS, observed=XY, time=MASKED_TIME), "time.*row 1"),
    (lambda: spde.PointProcess("p", MESH, DRAWS[0] * np.nan, observed=XY), "log_intensity has"),
    (lambda: spde.PointProcess("p", MESH, 0, observed=XY, resolution="1"), "resolution has text"),
    (lambda: spde.predict(MESH, DRAWS, prob="0.9"), "prob has text"),
    (lambda: spde.predict(MESH, DRAWS, grid=(["0", "1"], [0, 1])), "grid has text"),
    (lambda: spde.exceedance(MESH, DRAWS, "1"), "level has text"),
    (lambda: MESH.projector(pd.DataFrame(XY, columns=["Y", "X"])), "y before x"),
    (lambda: MESH.projector(pd.DataFrame(XY, columns=["northing", "easting"])), "Swap"),
    (lambda: spde.Mesh.interval([0, 0.3, 0.1 + 0.2, 1]), "nearly repeats a value at row 2"),
    (lambda: spde.Mesh.grid([0, 1], [0, 1e-9, 1]), "y nearly repeats a value at row 1"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_masked_swapped_and_textual_values_are_named(call, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        call()


def test_nullable_draws_and_a_computed_cell_size_are_read():
    found = spde.predict(MESH, pd.DataFrame(DRAWS).astype("Int64"), grid=np.array(1.0))
    np.testing.assert_allclose(found["mean"], [[8, 9]])


def test_knots_may_be_graded_over_many_decades():
    assert spde.Mesh.interval(np.geomspace(1e-12, 1, 30)).n_nodes == 30
