import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import resume
import threadpoolctl
from rich.console import Console

from pymc_spde._runtime import bars, cgroups
from pymc_spde._runtime.cores import free_cores
from pymc_spde._runtime.memory import total_memory
from pymc_spde._runtime.threads import one_thread

JOB = "slurm/job_7/step_0"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "3000000", "cpu.max": "50000 100000"}),
        (
            f"0::/{JOB}",
            {"slurm/job_7/memory.max": "3000000", f"{JOB}/memory.max": "max"}
            | {"slurm/cpu.max": "100000 100000", f"{JOB}/cpu.max": "max 100000"},
        ),
        (
            f"4:memory:/{JOB}\n3:cpu,cpuacct:/{JOB}\n1:name=systemd:/",
            {"memory/memory.limit_in_bytes": "9223372036854771712"}
            | {f"memory/{JOB}/memory.limit_in_bytes": "3000000"}
            | {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}
            | {f"cpu/{JOB}/cpu.cfs_quota_us": "100000", f"cpu/{JOB}/cpu.cfs_period_us": "100000"},
        ),
    ],
    ids=["container", "nested", "version 1"],
)
def test_the_tightest_group_above_the_process_counts(membership, files, tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    assert total_memory() == psutil.virtual_memory().total
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (total_memory(), free_cores()) == (3_000_000, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_draws_beyond_a_ulimit_are_refused_with_what_would_fit():
    script = """
import resource, psutil, pymc as pm, pymc_spde as spde
from pymc_spde._runtime.workers import shared_array
with pm.Model():
    u = spde.Matern("u", spde.Mesh.interval(range(1000)), range=50, sigma=1)
    pm.Normal("y", u[:3], observed=[1, 2, 3])
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
    for work in (lambda: spde.fit(300_000, progressbar=False), lambda: shared_array(10**9, float)):
        try:
            work()
        except MemoryError as error:
            print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    first, second = done.stdout.splitlines()
    assert "draws would fit" in first
    assert "ulimit -v" in second


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {each["num_threads"] for each in found if "scipy_openblas" in each["prefix"]}


@pytest.fixture
def two_threads():
    if not blas_threads():
        pytest.skip("this BLAS is not the wheels' own")
    with ThreadPoolExecutor(1) as setter:
        limits = setter.submit(threadpoolctl.threadpool_limits, 2).result()
    yield
    with limits:
        pass


def test_another_thread_can_still_set_a_limit(two_threads):
    def limited():
        with threadpoolctl.threadpool_limits(1):
            return blas_threads()

    with one_thread():
        assert blas_threads() == {1}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}
    assert blas_threads() == {2}


def test_overlapping_calls_restore_the_limit(two_threads):
    has_entered, may_leave = threading.Event(), threading.Event()

    def later():
        with one_thread():
            has_entered.set()
            may_leave.wait()
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with one_thread():
            future = pool.submit(later)
            has_entered.wait()
        may_leave.set()
        assert future.result() == {1}
    assert blas_threads() == {2}


def test_a_notebook_without_widgets_shows_the_bar(monkeypatch):
    shells = pytest.importorskip("IPython.core.interactiveshell")
    shell, shown = shells.InteractiveShell.instance(), []
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setattr(shell.display_pub, "publish", lambda data, **_: shown.append(data))
    try:
        console = Console(force_jupyter=True)
        with warnings.catch_warnings(action="error"), bars.Bars(console=console) as bar:
            bar.advance(bar.add_task("Drawing", total=4), 3)
    finally:
        shells.InteractiveShell.clear_instance()
    assert any("75%" in output["text/plain"] for output in shown)


def test_a_study_resumes_only_what_the_same_code_began(tmp_path, monkeypatch):
    (source := tmp_path / "model.py").write_text("a = 1")
    monkeypatch.setattr(
        resume, "code_mark", lambda own=resume.code_mark: own.__wrapped__([tmp_path])
    )
    found = [resume.cached(tmp_path / "case.json", lambda n=n: n) for n in (1, 2)]
    source.write_text("a = 2")
    np.testing.assert_equal([*found, resume.cached(tmp_path / "case.json", lambda: 3)], [1, 1, 3])
