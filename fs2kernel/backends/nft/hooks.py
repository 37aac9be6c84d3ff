"""The base chains: one for each device, whose one rule enters a load."""

import re

from fs2kernel.backends.nft.names import TABLE, Names
from fs2kernel.errors import UsageError

_PREFIX = "ingress_"
# Early, so that other ingress chains spend nothing on a packet that we drop.
_PRIORITY = -500
_LONGEST_DEVICE_NAME = 15


def base_chain(device: str) -> str:
    """Chain names cannot be quoted, so unusual octets become `/` and two hex digits."""
    octets = device.encode(errors="surrogateescape")
    return _PREFIX + re.sub(rb"[^\w.-]", lambda odd: b"/%02x" % odd[0][0], octets).decode()


def device_of(chain: str) -> str | None:
    """The inverse of `base_chain`; None for any other chain."""
    if not chain.startswith(_PREFIX):
        return None
    escaped = chain.removeprefix(_PREFIX).encode()
    octets = re.sub(rb"/([0-9a-f]{2})", lambda odd: bytes([int(odd[1], 16)]), escaped)
    return octets.decode(errors="surrogateescape")


def attach(device: str, names: Names) -> list[str]:
    """Commands that send a device's packets to this load, in place of any other."""
    chain = f"{TABLE} {base_chain(device)}"
    hook = f"type filter hook ingress device {_quoted(device)} priority {_PRIORITY};"
    return [
        f"add chain {chain} {{ {hook} policy accept; }}",
        f"flush chain {chain}",
        f"add rule {chain} goto {names.entry}",
    ]


def _quoted(device: str) -> str:
    # nft has no escape for a quote, and reads a star as a wildcard.
    plain = device.isprintable() and not re.search(r'["*\\ ]', device)
    if not plain or not 0 < len(device.encode()) <= _LONGEST_DEVICE_NAME:
        raise UsageError(
            f"nftables cannot name the interface {device!r}",
            f"give it a name of 1 to {_LONGEST_DEVICE_NAME} octets with no quote, star, "
            "backslash, space or control character, or use --backend xdp",
        )
    return f'"{device}"'
