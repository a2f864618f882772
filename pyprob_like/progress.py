"""A progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_REFRESHES = 0.1


@contextmanager
def progress_bar(title: str, total: int, show: bool | None) -> Iterator[Callable[[int, str], None]]:
    """Show a bar within the block, and yield `update(done, note)`, which moves it to `done` out of `total`.

    With `show=None` the bar appears only in a terminal or a notebook.
    """
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        yield lambda done, note: None
        return

    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        progress.TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        auto_refresh=False,
        redirect_stdout=False,
    )
    task = bar.add_task(title, total=total, note="")
    last_refresh = 0.0

    def update(done: int, note: str) -> None:
        nonlocal last_refresh
        bar.update(task, completed=done, note=note)
        if time.monotonic() - last_refresh > _SECONDS_BETWEEN_REFRESHES:
            bar.refresh()
            last_refresh = time.monotonic()

    with bar:
        yield update
