"""The API process of the embedded ExaBGP. It runs as a script, with the standard library alone.

It copies ExaBGP's output to the hook's named pipe, and ends ExaBGP when the hook is gone. A
parent-death signal could not do that: the kernel clears it when ExaBGP gives up root.
"""

import os
import select
import signal
from contextlib import suppress

PIPE_VARIABLE = "FS2KERNEL_RELAY_PIPE"


def _copy() -> bool:
    """Whether it was ExaBGP that ended."""
    pipe = os.open(os.environ[PIPE_VARIABLE], os.O_WRONLY | os.O_NONBLOCK)
    os.set_blocking(pipe, True)
    poller = select.poll()
    poller.register(0, select.POLLIN)
    poller.register(pipe, 0)  # an error is reported unasked, once the reader has gone
    with open(pipe, "wb") as hook:
        while pipe not in dict(poller.poll()):
            if not (data := os.read(0, 1 << 16)):
                return True
            hook.write(data)
            hook.flush()
    return False


def main() -> None:
    exabgp = os.getppid()
    with suppress(OSError):
        if _copy():
            return
    if exabgp == os.getppid() != 1:
        os.kill(exabgp, signal.SIGTERM)


if __name__ == "__main__":
    main()
