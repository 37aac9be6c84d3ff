"""`hook bmp` and a mock sender, as packets see them."""

import struct
from contextlib import ExitStack
from ipaddress import ip_address

import pytest

import fs2kernel
from fs2kernel.hook.sources.bmp import MOST_CONNECTIONS
from tests.support.frames import udp_frame
from tests.support.hook import Hook, connect

FRAMES = [udp_frame(f"192.0.2.{host}") for host in (1, 2, 3)]


def monitored(peer, host, action="discard"):
    """A Route Monitoring message with one rule."""
    rules = fs2kernel.loads(f"match destination 192.0.2.{host}/32 then {action}")
    lines = fs2kernel.encode(rules).text.splitlines()
    update = bytes.fromhex(next(line for line in lines if not line.startswith("#")))
    address = ip_address(peer).packed
    body = bytes(22) + address + (64496).to_bytes(4) + address + bytes(8) + update
    return struct.pack("!BIB", 3, 6 + len(body), 0) + body


@pytest.mark.parametrize("backend", ["nft", "xdp"])
def test_a_closed_connection_loses_its_own_peers(lab, backend):
    with Hook("bmp", "--dev", lab.device, "--backend", backend) as hook, connect() as staying:
        staying.sendall(monitored("198.51.100.1", 1))
        hook.expect("added: peer 198.51.100.1", "192.0.2.1/32")
        with connect() as leaving:
            for octet in monitored("198.51.100.2", 2):
                leaving.sendall(bytes([octet]))
            hook.expect("added: peer 198.51.100.2", "192.0.2.2/32")
            assert lab.passes(FRAMES) == [False, False, True]
        hook.expect("removed:", "192.0.2.2/32")
        with connect() as garbled:
            garbled.sendall(monitored("198.51.100.3", 3))
            hook.expect("added:", "192.0.2.3/32")
            garbled.sendall(b"GET / HTTP/1.0\r\n\r\n")
            hook.expect("removed:", "192.0.2.3/32")
            assert garbled.recv(1) == b""
        hook.end()
    assert lab.passes(FRAMES) == [False, True, True]


def test_who_may_connect(lab):
    arguments = ("--dev", lab.device, "--backend", "nft", "--allow-sender", "127.0.0.2")
    with Hook("bmp", *arguments) as hook, ExitStack() as stack:
        stranger = stack.enter_context(connect("127.0.0.3"))
        stranger.sendall(monitored("198.51.100.1", 1))
        hook.expect("127.0.0.3", "not allowed")
        *allowed, extra = (
            stack.enter_context(connect("127.0.0.2")) for _ in range(MOST_CONNECTIONS + 1)
        )
        assert extra.recv(1) == b""
        allowed[-1].sendall(monitored("198.51.100.2", 2))
        hook.expect("added:", "192.0.2.2/32")
        assert lab.passes(FRAMES) == [True, False, True]


def test_a_peers_table_overrides_the_policy_for_all(lab, tmp_path):
    config = tmp_path / "hook.toml"
    config.write_text(
        'allow-action = ["discard"]\nallow-destination = "192.0.2.1"\n'
        '[peer."198.51.100.2"]\nallow-destination = ["192.0.2.2/31"]\nmax-rules = 1\n'
    )
    arguments = ("--dev", lab.device, "--backend", "nft", "--config", config)
    with Hook("bmp", *arguments) as hook, connect() as sender:
        for peer, host, action, outcome in (
            ("198.51.100.1", 2, "discard", "refused"),
            ("198.51.100.2", 1, "discard", "refused"),
            ("198.51.100.2", 2, "accept", "refused"),
            ("198.51.100.2", 2, "discard", "added"),
            ("198.51.100.2", 3, "discard", "refused"),
        ):
            sender.sendall(monitored(peer, host, action))
            hook.expect(f"{outcome}: peer {peer}", f"192.0.2.{host}/32")
        assert lab.passes(FRAMES) == [True, False, True]
