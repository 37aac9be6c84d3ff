"""The values of `hook`'s options."""

from collections.abc import Callable
from ipaddress import ip_address, ip_network
from typing import Any

from fs2kernel.cli.values import Entries, Parsed, listed_words
from fs2kernel.errors import UsageError
from fs2kernel.formats.text_addresses import parse_address
from fs2kernel.formats.words import parse_number, quoted, unknown_word
from fs2kernel.rib.policy import ActionKind, Network
from fs2kernel.rules.actions import Address


class OneAddress(Parsed):
    name = "address"

    def parse(self, text: str) -> Address:
        return parse_address(text)


class Networks(Parsed):
    name = "prefix[,prefix]"

    def parse(self, text: str) -> tuple[Network, ...]:
        return tuple(map(_network, listed_words(text)))


def _network(word: str) -> Network:
    try:
        wide = ip_network(word, strict=False)
    except ValueError:
        raise UsageError(f"{quoted(word)} is not a prefix", "write it as 192.0.2.0/24") from None
    if wide.network_address != ip_address(word.partition("/")[0]):
        raise UsageError(f"{word} has bits set past its length", f"did you mean {wide}?")
    return wide


class ActionKinds(Parsed):
    name = "action[,action]"

    def parse(self, text: str) -> tuple[ActionKind, ...]:
        known = [kind.value for kind in ActionKind]
        words = listed_words(text.lower().replace("_", "-"))
        for word in words:
            if word not in known:
                raise unknown_word("action", word, known)
        return tuple(map(ActionKind, words))


class Endpoint(Parsed):
    name = "address:port"

    def parse(self, text: str) -> tuple[str, int]:
        host, _, port = text.rpartition(":")
        if not host or (":" in host and not host.startswith("[")):
            fix = "write it as 127.0.0.1:9000 or [::1]:9000"
            raise UsageError(f"{quoted(text)} is not ADDRESS:PORT", fix)
        address = parse_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
        return str(address), parse_number(port, "port", 0xFFFF)


class PeerEntries(Entries):
    """In the configuration file, a table for each peer."""

    name = "address/key=value"

    def flattened(self, table: dict[str, Any]) -> dict[str, Any]:
        for peer, settings in table.items():
            if not isinstance(settings, dict) or any(type(v) is dict for v in settings.values()):
                raise ValueError(f'key {peer!r}: give each peer a table, as [peer."192.0.2.1"]')
        return {f"{peer}/{key}": value for peer in table for key, value in table[peer].items()}

    def parse(self, text: str) -> tuple[tuple[str, str], Any]:
        name, equals, value = (part.strip() for part in text.partition("="))
        peer, slash, key = name.replace("_", "-").rpartition("/")
        if not (slash and equals):
            raise UsageError(f"{quoted(text)} is not {self.name.upper()}")
        readers: dict[str, Callable[[str], Any]] = {
            "allow-destination": Networks().parse,
            "allow-action": ActionKinds().parse,
            "max-rules": lambda word: parse_number(word, "max-rules", 0xFFFFFFFF),
        }
        if key not in readers:
            raise unknown_word("peer setting", key, readers)
        return (str(parse_address(peer)), key), readers[key](value)

    def joined(self, earlier: Any, later: Any) -> Any:
        if isinstance(later, tuple):
            return super().joined(earlier, later)
        if earlier != later:
            raise UsageError(f"one peer's max-rules is both {earlier} and {later}")
        return later
