import contextlib
import time

import psutil


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def assert_ended(processes, patience=60):
    """An orphan may stay a zombie, where nothing adopts it. One that runs is killed."""
    deadline = time.monotonic() + patience
    while any(map(is_running, processes)) and time.monotonic() < deadline:
        time.sleep(0.1)
    left = list(filter(is_running, processes))
    for process in left:
        process.kill()
    assert not left
