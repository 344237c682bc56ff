import mmap
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from pymc_spde._runtime import crew as crews
from pymc_spde._runtime.cores import usable_cores
from pymc_spde._runtime.crew import Crew

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def others():
    """The processes that were there before the test, which must leave no more."""
    before = set(psutil.Process().children())
    yield before
    assert set(psutil.Process().children()) <= before


@pytest.fixture(params=["alone", "new", "waiting"])
def shared_map(request):
    """Map with a crew that is not open, that has no copies yet, or whose copies wait."""
    if request.param == "alone":
        yield Crew().map
        return
    with Crew() as crew:
        if request.param == "waiting":
            crew.map(abs, range(3), 3)
        yield crew.map


@pytest.fixture(autouse=True)
def every_job_is_short(monkeypatch):
    monkeypatch.setattr(crews, "_SHORT_JOB", np.inf)


def copys_pid(crew, carried=None, count=2):
    return crew.map(lambda _: (os.getpid(), carried is None), range(count), 2)[1][0]


def test_results_come_in_order_from_several_processes(shared_map):
    squares, pids = zip(*shared_map(lambda i: (i * i, os.getpid()), range(10), 3), strict=True)
    assert squares == (0, 1, 4, 9, 16, 25, 36, 49, 64, 81)
    assert len(set(pids)) == 3


def test_a_slow_process_leaves_the_other_items_to_the_rest(shared_map, tmp_path):
    def work(item):
        (tmp_path / str(item)).touch()
        deadline = time.monotonic() + 30
        while item == 1 and not (tmp_path / "5").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return os.getpid()

    assert shared_map(work, range(6), 2)[2:5] == [os.getpid()] * 3


def test_the_share_of_a_copy_that_dies_is_not_lost(shared_map):
    owner = os.getpid()

    def fragile(item):
        if os.getpid() != owner:
            os.kill(os.getpid(), signal.SIGKILL)
        return -item

    assert shared_map(fragile, [1, 2, 3], 2) == [-1, -2, -3]


def test_an_error_in_a_copy_is_raised_here(shared_map):
    with pytest.raises(ZeroDivisionError):
        shared_map(lambda item: 1 / item, [1, 0], 2)


def test_an_interrupt_ends_the_copies(others, shared_map):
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
    assert not set(psutil.Process().children()) - others


def test_a_waiting_copy_sees_a_job_as_it_is_now_and_writes_to_what_is_held():
    shared, offsets = np.frombuffer(mmap.mmap(-1, 16)), [0.0]

    def write(place):
        shared[place] = place + offsets[-1]
        return os.getpid()

    with Crew() as crew:
        crew.hold(shared)
        first = crew.map(write, range(2), 2)
        offsets.append(10.0)
        assert crew.map(write, range(2), 2) == first
    assert first[0] != first[1]
    assert shared.tolist() == [10.0, 11.0]


@pytest.mark.parametrize(
    "job",
    [
        {"carried": np.zeros(3_000_000)},
        {"carried": np.zeros((4, 4))[:, :2]},
        {"carried": threading.Lock()},
        {"count": mmap.PAGESIZE + 1},
    ],
    ids=["large", "strided", "no pickle", "many items"],
)
def test_a_job_that_no_parcel_can_bring_gets_new_copies(job):
    with Crew() as crew:
        first = copys_pid(crew)
        assert copys_pid(crew, np.zeros((4, 4)).T) == first
        assert copys_pid(crew, **job) not in (first, os.getpid())
        assert not psutil.pid_exists(first)


def test_copies_are_replaced_after_a_long_job_or_when_more_is_held(monkeypatch):
    with Crew() as crew:
        first = copys_pid(crew)
        crew.hold([])
        monkeypatch.setattr(crews, "_SHORT_JOB", 0.0)
        assert (second := copys_pid(crew)) != first
        assert not psutil.pid_exists(second)


def test_the_number_of_cores_may_change_between_jobs():
    with Crew() as crew:
        for cores in (2, 4, 1, 3):
            found = crew.map(lambda i: (i, os.getpid()), range(9), cores)
            assert [i for i, _ in found] == list(range(9))
            assert len({pid for _, pid in found}) == cores


def test_a_copy_that_dies_waiting_is_replaced():
    before = signal.signal(signal.SIGPIPE, lambda *_: pytest.fail("The signal could be fatal."))
    try:
        with Crew() as crew:
            os.kill(first := copys_pid(crew), signal.SIGKILL)
            os.waitid(os.P_PID, first, os.WEXITED | os.WNOWAIT)
            assert copys_pid(crew) == os.getpid()
            assert copys_pid(crew) not in (first, os.getpid())
    finally:
        signal.signal(signal.SIGPIPE, before)


def test_a_default_timeout_for_sockets_does_not_end_the_wait():
    socket.setdefaulttimeout(0.001)
    try:
        with Crew() as crew:
            first = copys_pid(crew)
            time.sleep(0.05)
            assert copys_pid(crew) == first != os.getpid()
    finally:
        socket.setdefaulttimeout(None)


def test_waiting_copies_end_with_an_owner_that_is_killed():
    script = """
import os
from pymc_spde._runtime import crew
crew._SHORT_JOB = 1e9
with crew.Crew() as waiting:
    print(len(set(waiting.map(lambda _: os.getpid(), range(3), 3))), flush=True)
    os.kill(os.getpid(), 9)
"""
    # The copies share the output's pipe, so this returns only when all have ended.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (done.returncode, done.stdout) == (-signal.SIGKILL, b"3\n")


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("executor", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executors_worker_takes_one_core(executor):
    with executor(1) as pool:
        assert pool.submit(usable_cores, None).result() == 1
