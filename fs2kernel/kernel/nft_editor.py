"""Changes a live load in our nftables table."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from fs2kernel.backends.nft.live_load import LiveLoad
from fs2kernel.errors import KernelError
from fs2kernel.kernel import nftables
from fs2kernel.lower.form import LoweredRule


class NftEditor:
    def __init__(self, load: LiveLoad | None) -> None:
        """With no load, every change takes a fresh one."""
        self._load = load

    def edit(self, put: Sequence[tuple[LoweredRule, Sequence[int]]], drop: Sequence[str]) -> bool:
        # Unless the edit goes through, the load no longer says what the kernel has.
        load, self._load = self._load, None
        if load is None or (transactions := load.edit(put, drop)) is None:
            return False
        try:
            for commands in transactions:
                nftables.run(commands)
        except KernelError:
            return False  # a fresh load mends a table that was tampered with, or says why not
        self._load = load
        return True

    def details(self) -> dict[str, dict[str, Any]]:
        """Counters go by the ids of their rules, so there is nothing to add."""
        return {}

    def close(self) -> None:
        load, self._load = self._load, None
        if load and (commands := load.sweep()):
            with suppress(KernelError):  # the next load clears up too
                nftables.run(commands)
