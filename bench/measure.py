"""Contenders take turns, so that a change in the machine's speed meets them all alike."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from statistics import median, quantiles

from bench import contenders
from bench.namespace import one_cpu
from bench.replay import Replay
from bench.workloads import Workload, flood
from fs2kernel.settings import Settings, Strategy


@dataclass(frozen=True)
class Row:
    workload: str
    rules: int
    contender: str
    nanoseconds: float  # for each packet: the median of the rounds
    quartiles: tuple[float, float]
    lookups: float  # the median, over the rounds, of the ratio to the yardstick


@dataclass(frozen=True)
class Method:
    settings: Settings
    strategies: Sequence[Strategy]
    rounds: int
    packets: int  # in each round, for each contender


def measure(size: int, workloads: Sequence[Workload], method: Method) -> list[Row]:
    """The yardstick with `size` entries, then each workload on each strategy."""
    with ExitStack() as resources:
        yardstick = contenders.one_lookup(size, method.settings, resources)
        floods = (item for item in workloads if item.name == "flood-ipv4")
        own_trace = next(floods, None) or flood(size)
        entries = [(own_trace, Replay(own_trace, method.settings, resources), yardstick)]
        for workload in workloads:
            shared = workload is own_trace
            replay = entries[0][1] if shared else Replay(workload, method.settings, resources)
            for strategy in method.strategies:
                settings = replace(method.settings, strategy=strategy)
                entries.append((workload, replay, contenders.ours(workload, settings, resources)))
        for workload, replay, contender in entries:
            replay.check(f"{contender.name} on {workload.name}", contender.fd)
        with one_cpu():
            rounds = [
                [replay.nanoseconds(item.fd, method.packets) for _, replay, item in entries]
                for _ in range(method.rounds)
            ]
    timings = list(zip(*rounds, strict=True))
    return [
        _row(workload, contender.name, times, timings[0])
        for (workload, _, contender), times in zip(entries, timings, strict=True)
    ]


def _row(workload: Workload, name: str, times: Sequence[int], yardstick: Sequence[int]) -> Row:
    lower, middle, upper = quantiles(times, method="inclusive")
    # A round in which other work slowed the replay alone can leave the yardstick at nothing.
    ratios = [time / max(lookup, 1) for time, lookup in zip(times, yardstick, strict=True)]
    rules = len(workload.rule_set.rules)
    return Row(workload.name, rules, name, middle, (lower, upper), round(median(ratios), 3))
