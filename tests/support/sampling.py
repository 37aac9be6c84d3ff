"""`fs2kernel sample` as a process of its own, as an operator runs it."""

import json
import os
import select
import signal
import subprocess
from contextlib import contextmanager

from tests.support.enforcing import FS2KERNEL


def line_from(stream, seconds=20):
    line = b""
    while not line.endswith(b"\n"):
        assert select.select([stream], [], [], seconds)[0], f"no whole line came: {line}"
        octet = os.read(stream.fileno(), 1)
        assert octet, f"the stream ended: {line}"
        line += octet
    return line.decode().rstrip("\n")


class Sampling:
    def __init__(self, process):
        self.process = process
        self.greeting = self.remark()  # it is listening by now

    def remark(self):
        return line_from(self.process.stderr)

    def line(self):
        return line_from(self.process.stdout)

    def packets(self, count):
        return [json.loads(self.line()) for _ in range(count)]

    def finish(self):
        """All that it prints until it ends, which must be quietly and well."""
        out, err = self.process.communicate(timeout=20)
        assert (self.process.returncode, err) == (0, b"")
        return out

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        return self.finish()


@contextmanager
def sampling(*arguments):
    with subprocess.Popen(
        [FS2KERNEL, "sample", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        # A test run in the background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield Sampling(process)
        finally:
            process.kill()
