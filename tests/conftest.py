import os
from pathlib import Path

import matplotlib
import pytensor
import pytest
from plans import PLANS, forced

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def published():
    """The folder of public data sets with published answers."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PYMC_SPDE_DATA", default))
    if not folder.is_dir():
        pytest.skip("the published data sets are absent: set PYMC_SPDE_DATA to their folder")
    return folder


@pytest.fixture(params=["cvxopt", "sksparse"])
def backend(request, monkeypatch):
    """Run the test on each CHOLMOD back end."""
    if request.param == "sksparse":
        pytest.importorskip("sksparse.cholmod")
    monkeypatch.setenv("PYMC_SPDE_BACKEND", request.param)
    return request.param


@pytest.fixture(params=PLANS)
def plan(request):
    """Run the test on the paths of a small model, and on those of a large one."""
    choices = PLANS[request.param]
    with forced(**choices):
        yield choices


@pytest.fixture(autouse=True)
def uncompiled(request):
    """Compiling is slow, so only tests that ask for it get PyTensor's default mode."""
    is_compiled = any(request.node.get_closest_marker(mark) for mark in ("compiled", "docs"))
    # Without a C compiler, PyTensor 2's default is plain Python, which is too slow for NUTS.
    compiled = pytensor.config.mode if pytensor.config.cxx else "NUMBA"
    flags = {"mode": compiled} if is_compiled else {"mode": "FAST_COMPILE", "cxx": ""}
    # Recording where each variable was made takes a sixth of a small model's time.
    with pytensor.config.change_flags(traceback__limit=0, **flags):
        yield
