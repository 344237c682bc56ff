import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.backends.base import MultiTrace

from pymc_spde._runtime import memory
from pymc_spde.inference.traces import Trace


@pytest.fixture
def trace():
    with pm.Model(coords={"place": list("abcd"), "year": [2001, 2003]}) as model:
        pm.Normal("y", pm.Data("x", np.ones(4), dims="place"), observed=np.zeros(4), dims="place")
        variables = pm.Normal("s"), pm.Normal("u", dims=("year", "place")), pm.Poisson("n", [1])
    inputs = {v.type(v.name): np.ones(pm.draw(v).shape, v.dtype) for v in variables}
    return Trace.of(model, inputs, {v.name: v for v in inputs})


@pytest.mark.parametrize("draws", [1, 3])
def test_the_result_is_pymcs_but_shares_the_traces_memory(trace, draws):
    trace.setup_shared(draws)
    for values in trace.samples.values():
        values.flat = np.arange(values.size)
    trace.finish(0, draws)
    ours, theirs = trace.as_result(), pm.to_inference_data(MultiTrace([trace]), model=trace.model)
    assert type(ours) is type(theirs)
    assert list(ours) == list(theirs)
    for group in theirs:
        ours[group].attrs["created_at"] = theirs[group].attrs["created_at"] = ""
        xr.testing.assert_identical(ours[group], theirs[group])
    for name, values in trace.samples.items():
        assert np.shares_memory(ours.posterior[name].values, values)
        assert not np.shares_memory(theirs.posterior[name].values, values)


def test_a_refusal_says_what_would_fit(trace, monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 10**9)
    trace.require_memory(10**7, 2e8, is_copied=False)
    with pytest.raises(MemoryError, match=r"most 10,000,000 draws .* 'u' has 8 of .*var_names"):
        trace.require_memory(10**7 + 1, 2e8, is_copied=False)
    with pytest.raises(MemoryError, match="most 5,000,000 draws"):
        trace.require_memory(10**7, 2e8)
    with pytest.raises(MemoryError, match=r"Without any draws it needs 2\.0 GB"):
        trace.require_memory(1, 2e9)
