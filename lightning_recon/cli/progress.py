"""Progress and the time left on stderr: a bar in a terminal, and a line now and then in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of (done, total)."""
    from lightning_recon.methods.time_left import TimeLeft, logging_time_left

    if not sys.stderr.isatty():
        with logging_time_left(description) as time_left:
            yield time_left
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress

    # Rich's own estimate forgets all but the last 30 s, so it has none when a step takes longer.
    time_left = TimeLeft()
    columns = ("{task.description}", BarColumn(bar_width=20), "{task.fields[time_left]}")
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None, time_left=time_left)

        def show(done: int, total: int) -> None:
            time_left(done, total)
            bar.update(task, completed=done, total=total)

        yield show
