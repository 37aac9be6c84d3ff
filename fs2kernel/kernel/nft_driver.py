"""Puts loads into our nftables table, switches devices between them and clears them away."""

import secrets
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fs2kernel.backends.nft import hooks
from fs2kernel.backends.nft.load import compile_load
from fs2kernel.backends.nft.names import TABLE, Names, token_of
from fs2kernel.errors import KernelError
from fs2kernel.kernel import nft_listing, nftables, offloads
from fs2kernel.kernel.driver import Attachment, Counters, Counts, Device, Load, Prepared
from fs2kernel.lower.form import Program


@dataclass
class _PreparedLoad:
    token: str
    details: dict[str, Any]
    warnings: list[str]
    text: str
    switch: list[str]

    def activate(self) -> None:
        # The kernel publishes the elements of some sets only after the rules of the same
        # transaction, and hides those of deleted ones before. So the switch stands alone.
        nftables.run(self.text)
        try:
            nftables.run("\n".join(self.switch))
        except BaseException:
            with suppress(KernelError):
                _delete_unused()
            raise
        try:
            _delete_unused()
        except KernelError as error:
            self.warnings.append(f"the rules are in force, but old chains are left: {error}")

    def close(self) -> None:
        """Nothing is held: the kernel first hears of a load in `activate`."""


class NftDriver:
    name = "nft"

    def attachments(self, devices: Sequence[Device]) -> dict[Device, Attachment]:
        try:
            tokens = {device: _token_in(hooks.base_chain(device.name)) for device in devices}
        except nft_listing.NoNftablesError:
            return {}
        return {device: Attachment(token, "ingress") for device, token in tokens.items() if token}

    def prepare(
        self, program: Program, devices: Sequence[Device], previous: Load | None, carried: Counters
    ) -> Prepared:
        token = secrets.token_hex(4)
        names = Names(token, previous.details["lineage"] if previous else token)
        switch = [line for device in devices for line in hooks.attach(device.name, names)]
        starts = {names.long_chains: (carried.long_chains, 0)}
        for rule_id, counts in carried.rules.items():
            starts[names.matched(rule_id)] = counts.packets, counts.bytes
            starts[names.over(rule_id)] = counts.over_packets, counts.over_bytes
        load = compile_load(program, names, max(device.mtu for device in devices), starts)
        warnings = load.warnings + offloads.gro_warnings(program, [dev.name for dev in devices])
        return _PreparedLoad(token, {"lineage": names.lineage}, warnings, load.text, switch)

    def counters(self, load: Load) -> Counters:
        names = Names(load.token, load.details["lineage"])
        found = {item.name: item.counts for item in nft_listing.objects()}
        rules = {
            rule_id: Counts(*matched, *found.get(names.over(rule_id), (0, 0)))
            for rule_id in load.rules
            if (matched := found.get(names.matched(rule_id)))
        }
        return Counters(rules, found.get(names.long_chains, (0, 0))[0])

    def remove(self, devices: Sequence[Device]) -> None:
        try:
            chains = nft_listing.chains()
        except nft_listing.NoNftablesError:
            return
        # Newer kernels keep the base chain of a device that is gone.
        staying = {name for _, name in socket.if_nameindex()} - {dev.name for dev in devices}
        hooked = {chain: device for chain in chains if (device := hooks.device_of(chain))}
        leaving = [chain for chain, device in hooked.items() if device not in staying]
        if leaving and len(leaving) < len(hooked):
            nftables.run("\n".join(_each("flush chain", leaving) + _each("delete chain", leaving)))
        if len(leaving) < len(hooked):
            _delete_unused()
        elif chains:
            nftables.run(f"delete table {TABLE}")


def _token_in(base_chain: str) -> str | None:
    return token_of(nft_listing.target_of(base_chain) or "")


def _each(command: str, names: Sequence[str]) -> list[str]:
    return [f"{command} {TABLE} {name}" for name in names]


def _delete_unused() -> None:
    chains = nft_listing.chains()
    bases = [chain for chain in chains if hooks.device_of(chain)]
    if chains and not bases:
        nftables.run(f"delete table {TABLE}")
        return
    kept = {None, *map(_token_in, bases)}
    chains = [name for name in chains if token_of(name) not in kept]
    if not chains:
        return
    sets = [name for name in nft_listing.sets() if token_of(name) not in kept]
    # Rules hold on to sets, and both hold on to chains.
    commands = _each("flush chain", chains) + _each("delete set", sets)
    nftables.run("\n".join(commands + _each("delete chain", chains)))
    unused = [item for item in nft_listing.objects() if not item.in_use]
    if unused:
        nftables.run("\n".join(f"delete {item.kind} {TABLE} {item.name}" for item in unused))
