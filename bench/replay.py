"""Times an XDP program on a trace, under BPF_PROG_TEST_RUN."""

import struct
from contextlib import ExitStack

from bench.programs import open_object
from bench.workloads import TRACE_LENGTH, Workload
from fs2kernel.kernel import libbpf
from fs2kernel.rules.evaluator import Evaluator
from fs2kernel.settings import Settings

_XDP_DROP, _XDP_PASS = 1, 2
# The octets that change from frame to frame: up to the end of TCP over IPv6. From this start,
# no address straddles two of the words that are copied, which would stall the read of it.
_HEAD_START, _HEAD_SIZE = 6, 72
_BUFFER = bytes(1514)
_WARM_UP = 2 * TRACE_LENGTH


class WrongVerdictError(Exception):
    pass


def _head(frame: bytes) -> bytes:
    return frame[_HEAD_START : _HEAD_START + _HEAD_SIZE].ljust(_HEAD_SIZE, b"\0")


class Replay:
    def __init__(self, workload: Workload, settings: Settings, resources: ExitStack) -> None:
        assert len(workload.trace) == TRACE_LENGTH
        sizes = {"HEAD_START": _HEAD_START, "HEAD_SIZE": _HEAD_SIZE, "TRACE_LENGTH": TRACE_LENGTH}
        self._driver = resources.enter_context(open_object("replay.c", settings, **sizes))
        self._driver.load("replay")
        with libbpf.map_memory(self._driver.map_fd("trace")) as memory:
            memory[:] = b"".join(map(_head, workload.trace))
        evaluator = Evaluator(workload.rule_set.rules)
        self._verdicts = {
            frame: _XDP_DROP if evaluator.evaluate(frame).discard else _XDP_PASS
            for frame in workload.trace
        }

    def check(self, name: str, program: int) -> None:
        """Each whole frame directly, then a sample by the path that is timed."""
        by_head = {_head(frame): verdict for frame, verdict in self._verdicts.items()}
        runs = [libbpf.test_run(program, frame) for frame in self._verdicts]
        self._choose(program)
        runs += [self._run(1) for _ in range(500)]
        for run in runs:
            if run.verdict != (expected := by_head.get(_head(run.frame))):
                found = f"XDP verdict {run.verdict}, not {expected}"
                raise WrongVerdictError(f"{name} gives {found}, on {run.frame[:80].hex()}")

    def nanoseconds(self, program: int, packets: int) -> int:
        """For each packet, less the cost of the replay itself, timed just before."""
        overhead = self._time(self._driver.program_fd("nothing"), packets)
        return self._time(program, packets) - overhead

    def _time(self, program: int, packets: int) -> int:
        self._choose(program)
        self._run(_WARM_UP)  # the contender before this one has filled the caches
        return self._run(packets).nanoseconds

    def _choose(self, program: int) -> None:
        libbpf.update_map(self._driver.map_fd("contender"), bytes(4), struct.pack("I", program))

    def _run(self, packets: int) -> libbpf.TestRun:
        return libbpf.test_run(self._driver.program_fd("replay"), _BUFFER, packets)
