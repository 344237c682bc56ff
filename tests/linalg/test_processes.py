import os
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest

from pymc_spde.linalg.processes import shared_map, usable_cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def leaves_no_process():
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def test_results_come_in_order_from_several_processes():
    squares, pids = zip(*shared_map(lambda i: (i * i, os.getpid()), range(10), 3), strict=True)
    assert squares == (0, 1, 4, 9, 16, 25, 36, 49, 64, 81)
    assert len(set(pids)) == 3


def test_a_slow_process_leaves_the_other_items_to_the_rest(tmp_path):
    def work(item):
        (tmp_path / str(item)).touch()
        deadline = time.monotonic() + 30
        while item == 1 and not (tmp_path / "5").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return os.getpid()

    assert shared_map(work, range(6), 2)[2:5] == [os.getpid()] * 3


def test_the_share_of_a_copy_that_dies_is_not_lost():
    owner = os.getpid()

    def fragile(item):
        if os.getpid() != owner:
            os.kill(os.getpid(), signal.SIGKILL)
        return -item

    assert shared_map(fragile, [1, 2, 3], 2) == [-1, -2, -3]


def test_an_error_in_a_copy_is_raised_here():
    with pytest.raises(ZeroDivisionError):
        shared_map(lambda item: 1 / item, [1, 0], 2)


def test_an_interrupt_ends_the_copies():
    def work(item):
        if not item:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(60)

    # A shell's background job starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            shared_map(work, [0, 1, 2], 3)
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("executor", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executors_worker_takes_one_core(executor):
    with executor(1) as pool:
        assert pool.submit(usable_cores, None).result() == 1
