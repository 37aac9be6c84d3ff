"""Long loops report here; the command line decides whether anybody is watching."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

# Called with the stage's name, the items done, and their total (None when it is unknown).
Watcher = Callable[[str, int, int | None], None]

_STRIDE = 1024
_watcher: ContextVar[Watcher | None] = ContextVar("progress_watcher", default=None)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def stage(name: str) -> None:
    """Announce work that cannot be counted, such as a compiler run."""
    if watcher := _watcher.get():
        watcher(name, 0, None)


def track(items: Collection[T], name: str) -> Iterable[T]:
    watcher = _watcher.get()
    return _report(items, name, watcher) if watcher else items


def _report(items: Collection[T], name: str, watcher: Watcher) -> Iterator[T]:
    for done, item in enumerate(items):
        if done % _STRIDE == 0:
            watcher(name, done, len(items))
        yield item
