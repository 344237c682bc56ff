"""Whole fits in spawned workers, as on macOS and Windows, and models that a fork would hang."""

import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from plans import forced
from processes import assert_ended
from pytensor.graph import Apply, Op

import pymc_spde as spde
from pymc_spde._runtime.cores import can_fork
from pymc_spde._runtime.spawned import SpawnedPool
from pymc_spde.inference.sharing import may_fork

RNG = np.random.default_rng(0)
XY, TIME = RNG.random((90, 2)), np.arange(90) % 3
COUNTS = RNG.poisson(np.exp(1 + np.sin(4 * XY[:, 0])))
MESH = spde.Mesh.grid(*[np.linspace(-0.3, 1.3, 7)] * 2)
QUIET = {"random_seed": 1, "progressbar": False}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def counts_model(link=pt.exp, over=None):
    with pm.Model() as model:
        u = spde.Matern("u", MESH, 1.0, spde.PCSigma("sigma", 2, 0.05), over=over)
        eta = pm.Normal("b", 0, 5) + spde.project(MESH, u, XY, time=TIME if over else None)
        pm.Poisson("y", pm.Deterministic("rate", link(eta)), observed=COUNTS)
    return model


def draws(result):
    return xr.Dataset(dict(result.posterior.data_vars))


@pytest.fixture
def spawned(monkeypatch, caplog):
    """The answers that spawned workers give. None of them may fail, and nothing may fork."""
    answers, exchange = [], SpawnedPool._exchange
    monkeypatch.setattr(
        SpawnedPool, "_exchange", lambda *a, **k: answers.append(got := exchange(*a, **k)) or got
    )
    monkeypatch.delattr(os, "fork", raising=False)
    caplog.set_level("INFO", "pymc.spde")
    with forced(processes=2):
        yield answers
    assert not [r for r in caplog.get_records("call") if "worker failed" in r.getMessage()]
    assert len(answers) >= 4


@pytest.mark.parametrize("solver", ["cholesky", "iterative"])
def test_spawned_workers_give_the_fit_of_one_core(solver, spawned):
    options = {"model": counts_model(over=spde.AR1(3, 0.5)), "solver": solver, **QUIET}
    shared = spde.fit(100, mp_ctx=multiprocessing.get_context("spawn"), **options)
    with forced(processes=1):
        alone = spde.fit(100, **options)
    xr.testing.assert_equal(draws(shared), draws(alone))
    assert shared.posterior.attrs["factorisations"] == alone.posterior.attrs["factorisations"]


def test_chains_started_from_a_thread_are_spawned_and_are_those_of_one_core(spawned):
    options = {"model": counts_model(), "chains": 2, "tune": 20, **QUIET}
    with forced(processes=1):
        with ThreadPoolExecutor(1) as thread:
            shared = thread.submit(spde.sample, 30, cores=2, **options).result()
        xr.testing.assert_equal(draws(shared), draws(spde.sample(30, cores=1, **options)))


class Exponential(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.exp(inputs[0])


def test_only_models_without_outside_code_are_forked():
    assert may_fork(counts_model(), None) == can_fork()
    assert not may_fork(counts_model(), "spawn")
    assert not may_fork(counts_model(Exponential()), None)
    with counts_model() as model:
        pm.CustomDist("z", model["b"], logp=lambda z, b: -Exponential()(z - b), observed=1.0)
    assert not may_fork(model, None)
    with pytest.raises(ValueError, match="mp_ctx must be"):
        spde.fit(model=model, mp_ctx="threads")


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "fit(100, cores=2",
        "sample(30, tune=20, chains=2, cores=2",
        "sample(9, tune=9, cores=2, callback=lambda **_: None",
    ],
)
def test_a_model_that_calls_jax_ends_with_the_right_draws(call, tmp_path):
    pytest.importorskip("jax")
    (script := tmp_path / "unguarded.py").write_text(f"""
import sys
sys.path[:] = {sys.path!r} + [{os.path.dirname(__file__)!r}]
import jax, pytensor
from test_processes import *
jax.config.update("jax_enable_x64", True)
model = counts_model(pytensor.wrap_jax(jax.numpy.exp))
with forced(processes=2):
    found = spde.{call}, model=model, **QUIET)
expected = spde.{call}, model=counts_model(), **QUIET)
print(float(abs(draws(found) - draws(expected))["rate"].max()))
try:
    spde.fit(model=model, mp_ctx="fork")
except ValueError as error:
    print(error)
""")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=600)
    assert not done.returncode, done.stderr
    gap, refusal = done.stdout.splitlines()[-2:]
    assert float(gap) < 1e-4
    assert 'mp_ctx="spawn"' in refusal


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_pymcs_chains_end_with_a_parent_that_is_killed(tmp_path):
    script = f"""
import sys, pathlib
sys.path[:] = {sys.path!r} + [{os.path.dirname(__file__)!r}]
from test_processes import *
def note(draw, **_):
    pathlib.Path({str(tmp_path)!r}, str(draw.chain)).touch()
spde.sample(10**5, model=counts_model(), cores=2, callback=note, mp_ctx="fork", **QUIET)
"""
    with psutil.Popen([sys.executable, "-c", script]) as owner:
        while len(list(tmp_path.iterdir())) < 2 and owner.poll() is None:
            time.sleep(0.1)
        children = owner.children()
        owner.kill()
    assert len(children) >= 2
    assert_ended(children)
