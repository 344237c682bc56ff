import operator
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest

from pymc_spde._runtime.cores import usable_cores
from pymc_spde._runtime.workers import Workers, shared_array

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def mapped(function, items, cores=2, delay=0.0):
    with Workers(function, cores, delay) as workers:
        return list(workers.map(operator.call, [(item,) for item in items]))


def test_results_come_in_order_from_other_processes():
    squares, pids = zip(*mapped(lambda i: (i * i, os.getpid()), range(6)), strict=True)
    assert squares == (0, 1, 4, 9, 16, 25)
    assert os.getpid() not in pids


@pytest.mark.parametrize("options", [{"cores": 1}, {"delay": 1e9}])
def test_one_core_or_a_short_job_starts_no_process(options):
    assert mapped(lambda _: os.getpid(), range(3), **options) == [os.getpid()] * 3


def test_workers_write_to_shared_memory():
    shared = shared_array(4, int)
    mapped(lambda place: shared.put(place, place + 1), range(4))
    assert shared.tolist() == [1, 2, 3, 4]


def test_the_share_of_a_worker_that_dies_is_not_lost():
    owner = os.getpid()

    def fragile(item):
        if os.getpid() != owner and item == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return -item

    assert mapped(fragile, [1, 2, 3, 4]) == [-1, -2, -3, -4]


def test_the_work_is_done_here_if_no_process_can_start(monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert mapped(abs, [-1, -2]) == [1, 2]


def test_an_error_in_a_worker_is_raised_here():
    with pytest.raises(ZeroDivisionError):
        mapped(lambda item: 1 / item, [1, 0])


def test_an_interrupt_ends_the_workers():
    def work(item):
        if not item:
            os.kill(os.getppid(), signal.SIGINT)
        time.sleep(600)

    # A shell's background job starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mapped(work, [0, 1, 2])
    finally:
        signal.signal(signal.SIGINT, before)


def test_workers_end_with_an_owner_that_is_killed():
    script = """
import operator, os
from pymc_spde._runtime.workers import Workers
with Workers(abs, 3) as workers:
    print(sum(workers.map(operator.call, [(-1,), (-2,)])), flush=True)
    os.kill(os.getpid(), 9)
"""
    # The workers share the output's pipe, so this returns only when all have ended.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (done.returncode, done.stdout) == (-signal.SIGKILL, b"3\n")


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("executor", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executors_worker_takes_one_core(executor):
    with executor(1) as pool:
        assert pool.submit(usable_cores, None).result() == 1
