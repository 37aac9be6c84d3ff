"""Each real daemon, set up from its recipe, decides what happens to real packets."""

import os
import signal
from contextlib import closing
from pathlib import Path

import pytest

from tests.daemons.network import BIN, HUB, RECIPES, Network, alive, children

SESSION = ("--neighbor", HUB, "--local-as", "64496", "--peer-as", "64496")
_BIRD_SENDER = """
router id 192.0.2.1;
flow4 table rules;
protocol device {}
protocol static {
    flow4;
    route flow4 { dst 203.0.113.1/32; } { bgp_ext_community.add((generic, 0x80060000, 0)); };
}
protocol bgp {
    local 192.0.2.1 as 64496;
    neighbor 192.0.2.11 port 1179 as 64496;
    connect delay time 1;
    flow4 { export all; };
}
"""


@pytest.fixture
def network(namespace, tmp_path):
    with closing(Network(tmp_path)) as made:
        yield made


@pytest.fixture
def reflector(network):
    network.hub.gobgpd("gobgpd-reflector.toml")
    return network.hub


@pytest.fixture
def node(network):
    return network.add_node()


def follows_through_a_restart(router, node, start_daemon):
    router.announce("kept", "stale")
    daemon = start_daemon()
    node.comes_to_drop("kept", "stale")
    router.announce("brief", "six")
    node.comes_to_drop("kept", "stale", "brief", "six")
    router.withdraw("brief", "six")
    node.comes_to_drop("kept", "stale")

    daemon.kill()
    daemon.wait()
    node.comes_to_drop()
    router.withdraw("stale")
    router.announce("missed")
    start_daemon()
    node.comes_to_drop("kept", "missed")


@pytest.mark.parametrize(
    ("program", "release", "backend"), [("/usr/sbin/exabgp", 4, "nft"), ("exabgp", 5, "xdp")]
)
def test_exabgp(reflector, node, program, release, backend):
    # The recipe names no back end, so one is chosen on the way to the real command.
    command = node.folder / "fs2kernel"
    command.write_text(f'#!/bin/sh\nexec "{BIN}/fs2kernel" "$@" --backend {backend}\n')
    command.chmod(0o755)

    def start():
        settings = {"exabgp_daemon_drop": "false", "exabgp_api_cli": "false"}
        return node.start(program, RECIPES / "exabgp.conf", **settings)

    follows_through_a_restart(reflector, node, start)
    assert f": {release}." in node.run(BIN / program, "--version" if release == 4 else "version")


def test_gobgp(reflector, node):
    node.hook("gobgp", "nft")
    follows_through_a_restart(reflector, node, lambda: node.gobgpd("gobgpd.toml"))
    log = (node.folder / "fs2kernel.log").read_text()
    assert log.index("port ==179") < log.index("discard")  # the session's guard comes first


def test_bird(reflector, node):
    socket = node.folder / "bird.ctl"
    node.hook("bird", "xdp", "--bird-socket", socket)
    command = ("bird", "-f", "-c", RECIPES / "bird.conf", "-s", socket)
    follows_through_a_restart(reflector, node, lambda: node.start(*command))


def test_bmp_from_gobgp(network, reflector, node):
    node.hook("bmp", "xdp")
    network.until(lambda: bool(node.run("ss", "-Hltn", "sport = 11019")), True)
    recipes = ("gobgpd.toml", "gobgpd-bmp.toml")
    follows_through_a_restart(reflector, node, lambda: node.gobgpd(*recipes))


def test_frr_by_way_of_bgp(network):
    router, node, hub = network.add_node(), network.add_node(), network.hub
    router.gobgpd("gobgpd.toml")
    node.hook("bgp", "nft", *SESSION)
    command = ["/usr/lib/frr/bgpd", "--no_zebra", "--skip_runas", "-f", RECIPES / "frr.conf"]
    command += ["-P", "0", "--vty_socket", hub.folder, "-i", hub.folder / "bgpd.pid"]
    follows_through_a_restart(router, node, lambda: hub.start(*command, "--log", "stdout"))


def test_a_reflector_drives_three_nodes_and_one_joins_late(network, reflector):
    def join(backend):
        node = network.add_node()
        node.hook("bgp", backend, *SESSION)
        return node

    nodes = [join("nft"), join("xdp")]
    reflector.announce("kept", "brief", "six")
    for node in nodes:
        node.comes_to_drop("kept", "brief", "six")
    reflector.withdraw("brief")
    nodes.append(join("nft"))
    for node in nodes:
        node.comes_to_drop("kept", "six")
    reflector.withdraw("six")
    reflector.announce("missed")
    for node in nodes:
        node.comes_to_drop("kept", "missed")


def only_child(network, hook):
    """At its start, the hook also runs clang in the background."""
    network.until(lambda: len(children(hook.pid)), 1)
    (child,) = children(hook.pid)
    return child


def test_the_embedded_exabgp_is_restarted_and_dies_with_the_hook(network, reflector, node):
    reflector.announce("kept", "stale")
    hook = node.hook("bgp", "nft", *SESSION)
    node.comes_to_drop("kept", "stale")
    exabgp = only_child(network, hook)
    assert Path(f"/proc/{exabgp}/status").read_text().partition("Uid:")[2].split()[0] != "0"
    os.kill(exabgp, signal.SIGKILL)
    reflector.withdraw("stale")
    reflector.announce("missed")
    node.comes_to_drop("kept", "missed")

    exabgp = only_child(network, hook)
    hook.kill()
    try:
        network.until(lambda: alive(exabgp), False)
    finally:
        if alive(exabgp):
            os.kill(exabgp, signal.SIGKILL)
    assert node.dropped() == {"kept", "missed"}


def test_a_passive_session_on_another_port_and_a_clean_stop(network, node):
    hook = node.hook("bgp", "nft", *SESSION, "--passive", "--port", "1179")
    network.until(lambda: bool(node.run("ss", "-Hltn", "sport = 1179")), True)
    config = network.hub.folder / "bird.conf"
    config.write_text(_BIRD_SENDER)
    network.hub.start("bird", "-f", "-c", config, "-s", network.hub.folder / "bird.ctl")
    node.comes_to_drop("kept")
    assert "port ==1179" in network.logs()
    exabgp = only_child(network, hook)
    hook.terminate()
    assert hook.wait(10) == 0
    assert not alive(exabgp)
    assert node.dropped() == {"kept"}


@pytest.mark.parametrize("source", ["bgp", "gobgp", "bird"])
def test_validation_follows_the_unicast_routes(network, node, source):
    def edited(recipe, before, addition):
        text = (RECIPES / recipe).read_text().replace(before, addition + before, 1)
        (node.folder / recipe).write_text(text)
        return node.folder / recipe

    def route(verb):
        router.run("gobgp", "global", "rib", verb, "203.0.113.0/31", "nexthop", HUB, *foreign)

    foreign = ("aspath", "64500")  # rules from our own AS need no route
    router = node if source == "gobgp" else network.hub
    section = "[[peer-groups.afi-safis]]"
    unicast = f'{section}\nconfig.afi-safi-name = "ipv4-unicast"\n'
    router.gobgpd(edited("gobgpd-reflector.toml", section, unicast))
    router.announce("kept", "missed", attributes=foreign)
    route("add")
    socket = node.folder / "bird.ctl"
    if source == "bird":
        config = edited("bird.conf", "flow4 {", "ipv4 { import all; export none; };")
        node.start("bird", "-f", "-c", config, "-s", socket)
    node.hook(source, "nft", "--validate", "--bird-socket", socket, *SESSION)
    node.comes_to_drop("kept")
    route("del")
    node.comes_to_drop()
