"""Progress bars that also show in a notebook without ipywidgets, which Rich's own need."""

import importlib.util

from rich.progress import Progress


class Bars(Progress):
    """In a notebook they are one output of the cell, which is replaced as they move."""

    def start(self) -> None:
        """Begin to show the bars."""
        if self.console.is_jupyter and importlib.util.find_spec("ipywidgets") is None:
            from IPython.display import display

            handle = display(self.make_tasks_table(self.tasks), display_id=True)
            self.live.refresh = lambda: handle.update(self.make_tasks_table(self.tasks))  # type: ignore[method-assign]
        super().start()

    def stop(self) -> None:
        """Leave the bars as they end."""
        if self.console.is_jupyter and self.live.is_started:
            self.refresh()
        super().stop()
