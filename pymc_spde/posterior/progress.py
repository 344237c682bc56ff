"""A progress bar that appears only once work has proved to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console

from pymc_spde._runtime.bars import Bars

# Shorter work would only make the bar flicker.
_PATIENCE_SECONDS = 2.0


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[], None]]:
    """Give a function to call after each of `total` steps."""
    bar = Bars(console=Console(stderr=True), redirect_stdout=False, refresh_per_second=2)
    task, due = bar.add_task(description, total=total), time.monotonic() + _PATIENCE_SECONDS

    def advance() -> None:
        bar.advance(task)
        if not bar.live.is_started and time.monotonic() >= due:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
