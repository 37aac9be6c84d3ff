"""What the sources do that needs no daemon: races, bad settings and missing programs."""

import shutil

import pytest

from fs2kernel.errors import KernelError, UsageError
from fs2kernel.formats.events import Dialect, EndOfRib, PeerLoss, PeerUp, Warn, Withdraw
from fs2kernel.formats.streams import LineReader
from fs2kernel.hook.sources import bgp, mirror
from fs2kernel.hook.sources.gobgp import GobgpSource
from fs2kernel.hook.sources.mirror import Mirror
from tests.daemons.network import RECIPES

UP = PeerUp("daemon", "a")


def announce(host, peer="a", action="discard"):
    (event,) = LineReader("test").feed(f"match destination 203.0.113.{host}/32 then {action}")
    return event._replace(peer=peer)


def withdrawal(event):
    return Withdraw(event.rule.rank, event.peer)


def test_a_listing_tells_only_what_differs():
    table, same, gone = Mirror("daemon"), announce(1), announce(2)
    assert table.listed({UP: 1}, [same, gone, announce(3)])[:3] == [UP, same, gone]
    other_action = announce(3, action="rate-limit 1000")
    assert table.listed({UP: 1}, [other_action, same]) == [withdrawal(gone), other_action]


def test_the_monitor_outranks_a_listing_that_it_has_overtaken():
    table, gone, new = Mirror("daemon"), announce(1), announce(2)
    table.begin_listing()
    assert table.changed([withdrawal(gone), new]) == [new]
    assert table.listed({}, [gone]) == []


def test_a_new_best_path_replaces_that_of_another_peer():
    table, first, second = Mirror("daemon"), announce(1, "a"), announce(1, "b")
    table.changed([first])
    assert table.changed([second, withdrawal(first)]) == [second, withdrawal(first)]
    assert table.changed([withdrawal(second)]) == [withdrawal(second)]


def test_a_session_set_up_anew_is_lost_and_told_again():
    table, rule = Mirror("daemon"), announce(1)
    table.listed({UP: 1}, [rule])
    assert table.listed({UP: 2}, [rule]) == [PeerLoss("daemon", "the session ended", "a"), UP, rule]


def test_end_of_rib_waits_until_the_peer_has_settled(monkeypatch):
    table = Mirror("daemon")
    assert table.listed({UP: 1}, []) == [UP]
    monkeypatch.setattr(mirror, "SETTLE_TIME", -1)
    assert table.outdated({UP: 1})
    assert table.listed({UP: 1}, []) == [EndOfRib("a")]
    assert not table.outdated({UP: 1})


def test_a_lost_daemon_loses_its_peers_and_warns_once():
    table = Mirror("daemon")
    table.listed({UP: 1}, [])
    assert [type(event) for event in table.lost("gone")] == [PeerLoss, Warn]
    assert table.lost("gone") == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"neighbor": "192.0.2.1; passive"}, "bad neighbour"),
        ({"neighbor": "fe80::1%x; }", "router_id": "192.0.2.2"}, "without a zone"),
        ({"neighbor": "2001:db8::1"}, "--router-id"),
        ({"local_address": "2001:db8::2"}, "different IP versions"),
        ({"peer_as": 1 << 32}, "bad peer AS"),
        ({"port": 0}, "bad port"),
    ],
)
def test_bad_session_values_never_reach_exabgp(change, words):
    with pytest.raises(UsageError, match=words):
        bgp.BgpSource(Dialect(), **{"neighbor": "192.0.2.1", "local_as": 1, "peer_as": 1} | change)


def test_a_missing_program_gives_its_install_command(monkeypatch):
    monkeypatch.setattr(bgp, "find_spec", lambda name: None)
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(KernelError, match="pip install exabgp"):
        bgp.BgpSource(Dialect(), "192.0.2.1", 1, 1)
    with pytest.raises(KernelError, match="apt-get install gobgpd"):
        GobgpSource(Dialect())


def test_the_manual_shows_each_recipe_as_it_stands():
    manual = (RECIPES.parents[1] / "docs" / "daemons.md").read_text()
    assert {path.name for path in RECIPES.iterdir() if path.read_text() not in manual} == set()
