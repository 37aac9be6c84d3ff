"""How rules are enforced: the choices that belong to a site, not to a rule."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

Backend = Literal["auto", "nft", "xdp"]
Strategy = Literal["auto", "code", "table"]
AttachMode = Literal["auto", "driver", "generic"]
LongChains = Literal["drop", "match"]


def default_state_dir() -> Path:
    return Path(os.environ.get("FS2KERNEL_STATE_DIR") or "/run/fs2kernel")


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    backend: Backend = "auto"
    strategy: Strategy = "auto"
    attach: AttachMode = "auto"
    # An IPv6 header chain past the bound: drop the packet, or match on the fields before it.
    long_chains: LongChains = "drop"
    # Seconds of traffic at the full rate that a limiter lets through at once.
    burst: float = 0.1
    state_dir: Path = field(default_factory=default_state_dir)
