"""The samples of whatever rules are in force, across later applies and changes of back end."""

import select
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from fs2kernel.kernel import devices as interfaces
from fs2kernel.kernel.driver import Load, Sample, SampleFeed
from fs2kernel.kernel.state import Store
from fs2kernel.kernel.survey import Installed, Survey
from fs2kernel.settings import Settings

_LOOK_EVERY_MS = 100  # for a new load


class SampledPacket(NamedTuple):
    sample: Sample
    device: str
    rule_text: str


class Sources(NamedTuple):
    """What there is to listen to. It is reported at the start, and whenever the rules change."""

    devices: tuple[str, ...]  # those with a load that samples
    undescribed: tuple[str, ...]  # those whose load the state directory lacks


class _Tap(NamedTuple):
    feed: SampleFeed
    load: Load


class Sampler:
    """Iterates without end. It takes the lock only to see what is in force."""

    def __init__(
        self, devices: Sequence[str], settings: Settings, on_change: Callable[[Sources], None]
    ) -> None:
        interfaces.require_privilege()
        self._wanted = {item.name for item in interfaces.named(devices, interfaces.all_devices())}
        self._state_dir, self._store = settings.state_dir, Store(settings.state_dir)
        self._on_change = on_change
        self._taps: dict[tuple[str, str], _Tap] = {}
        self._names: dict[int, str] = {}
        self._loads: set[tuple[str, str]] | None = None

    def __iter__(self) -> Iterator[SampledPacket]:
        seen = None
        while True:
            if self._state_files() != seen:
                with self._store.locked():
                    seen = self._state_files()
                    last = self._drain()
                    sources = self._follow(Survey(self._store))
                yield from last
                if sources is not None:
                    self._on_change(sources)
            waiting = select.poll()
            for tap in self._taps.values():
                waiting.register(tap.feed, select.POLLIN)
            waiting.poll(_LOOK_EVERY_MS)
            yield from self._drain()

    def close(self) -> None:
        while self._taps:
            self._taps.popitem()[1].feed.close()

    def _state_files(self) -> set[str]:
        """Every load has a file, and asking the kernel each time would cost far more."""
        return set(map(str, self._state_dir.glob(f"*-{interfaces.namespace_id()}/*.json")))

    def _follow(self, survey: Survey) -> Sources | None:
        """None if the same loads are in force as before."""
        self._names = {device.ifindex: device.name for device in survey.devices}
        present = {
            (item.driver.name, item.token): item for item in survey.installed if self._on(item)
        }
        if set(present) == self._loads:
            return None
        self._loads = set(present)
        for key in self._taps.keys() - present.keys():
            self._taps.pop(key).feed.close()
        sampling, undescribed = [], []
        for key, item in present.items():
            if (load := survey.load(item)) is None:
                undescribed += self._on(item)
            elif key not in self._taps and (feed := item.driver.samples(load)) is not None:
                self._taps[key] = _Tap(feed, load)
            if key in self._taps:
                sampling += self._on(item)
        return Sources(tuple(sampling), tuple(undescribed))

    def _on(self, installed: Installed) -> list[str]:
        return [device.name for device in installed.modes if self._wants(device.name)]

    def _wants(self, name: str) -> bool:
        return not self._wanted or name in self._wanted

    def _text(self, load: Load, rule_id: str) -> str:
        if rule_id not in load.rules:  # a hook has added it since
            newer = self._store.read(load.backend, load.token)
            load.rules.update({rule_id: "", **(newer.rules if newer else {})})
        return load.rules[rule_id]

    def _drain(self) -> list[SampledPacket]:
        packets = [
            SampledPacket(sample, name, self._text(load, sample.rule_id))
            for feed, load in self._taps.values()
            for sample in feed.drain()
            if self._wants(name := self._name(sample.ifindex))
        ]
        return sorted(packets, key=lambda packet: packet.sample.time_ns)

    def _name(self, ifindex: int) -> str:
        if ifindex not in self._names:
            with suppress(OSError):
                self._names[ifindex] = socket.if_indextoname(ifindex)
        return self._names.get(ifindex, f"if{ifindex}")
