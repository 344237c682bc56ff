"""What the progress bars of ``fit`` and ``sample`` have in common."""

from rich import progress


def counting_columns() -> list[progress.ProgressColumn]:
    """Return a bar, the count, the time taken and the time remaining."""
    times = progress.TimeElapsedColumn(), progress.TimeRemainingColumn()
    return [progress.BarColumn(), progress.MofNCompleteColumn(), *times]
