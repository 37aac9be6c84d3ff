"""Changes a live load in our nftables table."""

from collections.abc import Sequence
from typing import Any

from fs2kernel.lower.form import LoweredRule


class NftEditor:
    def edit(self, put: Sequence[tuple[LoweredRule, Sequence[int]]], drop: Sequence[str]) -> bool:
        return False

    def details(self) -> dict[str, dict[str, Any]]:
        return {}

    def close(self) -> None:
        """Nothing is held."""
