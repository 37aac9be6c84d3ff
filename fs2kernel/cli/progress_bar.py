"""A bar on stderr, at a terminal, once work has gone on long enough to need one."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from fs2kernel import progress
from fs2kernel.formats.words import printable

_PATIENCE_SECONDS = 0.7
_REFRESH_SECONDS = 0.1


class _Bar(threading.Thread):
    """A thread, because a compiler run reports nothing while it lasts."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.finished = threading.Event()
        self._latest: tuple[str, int, int | None] = ("", 0, None)

    def report(self, stage: str, done: int, total: int | None) -> None:
        self._latest = stage, done, total
        # Not before the first report: until then, the user may be typing rules.
        if self.ident is None:
            self.start()

    def run(self) -> None:
        if self.finished.wait(_PATIENCE_SECONDS):
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        with Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            console=Console(stderr=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        ) as display:
            while not self.finished.is_set():
                stage, done, total = self._latest
                task = display.add_task(printable(stage), completed=done, total=total)
                self.finished.wait(_REFRESH_SECONDS)
                display.remove_task(task)


@contextmanager
def progress_bar(wanted: bool = True) -> Iterator[None]:
    """Print nothing else to the terminal inside this block."""
    if not (wanted and sys.stderr and sys.stderr.isatty()):
        yield
        return
    bar = _Bar()
    try:
        with progress.watching(bar.report):
            yield
    finally:
        bar.finished.set()
        if bar.ident is not None:
            bar.join()
