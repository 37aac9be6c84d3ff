"""A network namespace without a name, which goes away with its last user."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int, purpose: str) -> None:
    if result:
        number = ctypes.get_errno()
        raise OSError(number, f"cannot {purpose} (it takes root): {os.strerror(number)}")


@contextmanager
def fresh_namespace() -> Iterator[None]:
    """Moves the calling thread. Threads and processes that it starts meanwhile go with it."""
    with open("/proc/thread-self/ns/net") as home:
        _check(_libc.unshare(_CLONE_NEWNET), "make a network namespace")
        try:
            yield
        finally:
            _check(_libc.setns(home.fileno(), _CLONE_NEWNET), "leave the network namespace")


@contextmanager
def one_cpu(cpu: int | None = None) -> Iterator[None]:
    """Keeps the calling thread on one CPU: by default, the one that it is on."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {_libc.sched_getcpu() if cpu is None else cpu})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
