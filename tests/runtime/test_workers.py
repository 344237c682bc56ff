import operator
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest
from processes import assert_ended

from pymc_spde._runtime.cores import usable_cores
from pymc_spde._runtime.spawned import InParent
from pymc_spde._runtime.workers import Workers, shared_array

only_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(params=[pytest.param(True, marks=only_linux), False], ids=["forked", "spawned"])
def forks(request):
    return request.param


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def mapped(function, items, forks, cores=2, delay=0.0):
    with Workers(function, cores, delay, forks) as workers:
        return list(workers.map(operator.call, [(item,) for item in items]))


def test_results_come_in_order_from_other_processes(forks):
    squares, pids = zip(*mapped(lambda i: (i * i, os.getpid()), range(6), forks), strict=True)
    assert squares == (0, 1, 4, 9, 16, 25)
    assert os.getpid() not in pids


@pytest.mark.parametrize("options", [{"cores": 1}, {"delay": 1e9}])
def test_one_core_or_a_short_job_starts_no_process(options, forks):
    assert mapped(lambda _: os.getpid(), range(3), forks, **options) == [os.getpid()] * 3


def test_workers_write_to_shared_memory(forks):
    shared = shared_array(4, int)
    store = InParent(shared.put)
    mapped(lambda place: store(place, place + 1), range(4), forks)
    assert shared.tolist() == [1, 2, 3, 4]


def test_the_share_of_a_worker_that_dies_is_not_lost(forks):
    owner = os.getpid()

    def fragile(item):
        if os.getpid() != owner and item == 2:
            os._exit(1)
        return -item

    assert mapped(fragile, [1, 2, 3, 4], forks) == [-1, -2, -3, -4]


def test_the_work_is_done_here_if_no_process_can_start(monkeypatch, forks):
    def refuse(*_, **__):
        raise BlockingIOError

    monkeypatch.setattr(*((os, "fork") if forks else (subprocess, "Popen")), refuse)
    assert mapped(abs, [-1, -2], forks) == [1, 2]


def test_an_error_in_a_worker_is_raised_here(forks):
    with pytest.raises(ZeroDivisionError):
        mapped(lambda item: 1 / item, [1, 0], forks)


@only_linux
def test_an_interrupt_ends_the_workers(forks):
    def work(item):
        if not item:
            os.kill(os.getppid(), signal.SIGINT)
        time.sleep(600)

    # A shell's background job starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mapped(work, [0, 1, 2], forks)
    finally:
        signal.signal(signal.SIGINT, before)


@only_linux
def test_busy_workers_end_with_an_owner_that_is_killed(forks, tmp_path):
    # The script has no guard, and its workers never let go of Python's lock.
    script = f"""
import operator, os, pathlib
from pymc_spde._runtime.workers import Workers
def work(name):
    pathlib.Path({str(tmp_path)!r}, name).touch()
    return 7 ** 10**10
with Workers(work, 2, forks={forks}) as workers:
    list(workers.map(operator.call, [("a",), ("b",)]))
"""
    with psutil.Popen([sys.executable, "-c", script]) as owner:
        while len(list(tmp_path.iterdir())) < 2 and owner.poll() is None:
            time.sleep(0.1)
        children = owner.children()
        owner.kill()
    assert len(children) == 2
    assert_ended(children)


def test_what_cannot_be_pickled_is_done_here():
    lock = threading.Lock()
    assert mapped(lambda item: (item, lock.locked()), [1, 2], False) == [(1, False), (2, False)]


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("executor", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executors_worker_takes_one_core(executor):
    with executor(1) as pool:
        assert pool.submit(usable_cores, None).result() == 1
