"""`apply`, `status` and `flush` as a user runs them, with real packets."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.frames import icmp_frame, tcp_frame, udp_frame
from tests.support.lab import run

CORPUS = Path(__file__).parents[1] / "fixtures" / "corpus"
FIRST = "match destination 192.0.2.1/32 then discard"
SECOND = "match destination 192.0.2.2/32 then discard"
UNMAPPED = "match source 192.0.2.3/32 then redirect 64496:9"
FRAMES = [udp_frame("192.0.2.1", size=100), udp_frame("192.0.2.2", size=100)]


def kernel_state():
    return run("nft", "--stateless", "list", "ruleset"), run("ip", "-details", "link")


@pytest.fixture
def in_force(cli, rules, lab):
    """FIRST is applied, and the test must leave it exactly so."""
    assert cli("apply", rules(FIRST), "--dev", lab.device, "--backend", "nft").status == 0
    before = kernel_state()
    yield
    assert kernel_state() == before
    assert lab.passes(FRAMES) == [False, True]


def test_apply_status_flush(cli, rules, lab, target):
    clean = kernel_state()
    applied = cli("apply", rules(FIRST), "--dev", lab.device, *target.arguments)
    assert applied.status == 0 and f"Applied 1 rule with {target.backend}" in applied.out
    assert lab.passes(FRAMES * 3) == [False, True] * 3

    (device,) = cli("status", "--json").json["devices"]
    (rule,) = device["rules"]
    assert (device["name"], device["backend"]) == (lab.device, target.backend)
    assert (rule["text"], rule["packets"], rule["bytes"]) == (FIRST, 3, 300)
    assert rule["id"] == cli("check", "a.rules", "--json").json["rules"][0]["id"]
    assert cli("status").out.splitlines()[2].split() == [rule["id"], "3", "300", *FIRST.split()]

    assert cli("flush").out == f"Removed the rules from {lab.device}.\n"
    assert lab.passes(FRAMES) == [True, True] and kernel_state() == clean
    assert cli("status", "--json").json == {"devices": []}


def test_status_shows_the_policer_and_what_it_passed(cli, rules, lab, target):
    limited = rules(FIRST.replace("discard", "rate-limit-packets 0.01"), SECOND)
    arguments = ("apply", limited, "--dev", lab.device, "--policer", "inline", *target.arguments)
    assert "inline policer" in cli(*arguments).out
    assert cli(*arguments, "--json").json["policer"] == "inline"
    passed = sum(lab.passes(FRAMES * 50))
    (device,) = cli("status", "--json").json["devices"]
    shown = [(rule["limiters"], rule["passed"], rule["dropped"]) for rule in device["rules"]]
    assert device["policer"] == "inline" and 0 < passed < 50
    assert shown == [(["inline"], passed, 50 - passed), ([], None, None)]
    assert f"# inline: {passed} passed, {50 - passed} dropped" in cli("status").out


def test_an_unreachable_next_hop_is_named_with_its_rule(cli, rules, lab):
    redirect = rules(FIRST.replace("discard", "redirect-ip 203.0.113.1"))
    applied = cli("apply", redirect, "--dev", lab.device)
    (rule,) = cli("status", "--json").json["devices"][0]["rules"]
    assert applied.status == 0 and rule["id"] in applied.err and "203.0.113.1" in rule["trouble"]
    assert f"trouble: rule {rule['id']}: {rule['trouble']}" in cli("status").out


def test_with_a_site_the_whole_corpus_is_enforced(cli, lab, target):
    site = [f"--vrf={name}=100" for name in ("64496:100", "192.0.2.1:200", "64496:600")]
    corpus = CORPUS / "updates.hex"
    applied = cli("apply", corpus, "--dev", lab.device, *site, *target.arguments, "--json").json
    assert (applied["rule_count"], applied["refused"]) == (23, [])


def test_auto_says_what_it_chose_and_why(cli, rules, lab, monkeypatch, tmp_path):
    chosen = cli("apply", rules(FIRST), "--dev", lab.device, "--json").json
    assert (chosen["backend"], chosen["rule_count"]) == ("xdp", 1)
    monkeypatch.setenv("PATH", str(tmp_path))
    fallback = cli("apply", rules(SECOND), "--dev", lab.device).out
    assert "with nft" in fallback and "clang" in fallback
    assert lab.passes(FRAMES) == [True, False]


def test_dry_run_shows_the_difference(cli, rules, lab, in_force):
    lines = cli("apply", rules(SECOND), "--dev", lab.device, "--dry-run").out.splitlines()
    assert lines[0].startswith("Would apply 1 rule")
    assert [(line[0], line[20:]) for line in lines[2:]] == [("-", FIRST), ("+", SECOND)]


def test_every_bad_rule_is_named_and_nothing_changes(cli, rules, lab, in_force):
    name = rules(SECOND, "match sorce 192.0.2.0/24", UNMAPPED)
    result = cli("apply", name, "--dev", lab.device, "--json")
    assert result.status == 1 and "a.rules:2" in result.err and "a.rules:3" in result.err
    assert [item["where"] for item in result.json["refused"]] == ["a.rules:2", "a.rules:3"]


@pytest.mark.parametrize("content", ["", "# nothing", "{}", "match nonsense", UNMAPPED])
def test_input_with_no_usable_rule_does_not_flush(cli, rules, lab, in_force, content):
    result = cli("apply", rules(content), "--dev", lab.device, "--keep-going")
    assert result.status == 1 and "--allow-empty" in result.err


def test_allow_empty(cli, rules, lab, target):
    cli("apply", rules(FIRST), "--dev", lab.device, *target.arguments)
    assert lab.passes(FRAMES) == [False, True]
    result = cli("apply", rules(), "--dev", lab.device, "--allow-empty", *target.arguments)
    assert result.status == 0 and lab.passes(FRAMES) == [True, True]


def test_a_missing_interface(cli, rules, lab, in_force):
    result = cli("apply", rules(SECOND), "--dev", lab.device, "--dev", "absent0")
    assert result.status == 3 and "absent0" in result.err and "ip link" in result.err


def test_missing_clang(cli, rules, lab, in_force, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        result = cli("apply", rules(SECOND), "--dev", lab.device, "--backend", "xdp")
    assert result.status == 3 and "apt-get install clang" in result.err


def test_missing_nftables(cli, rules, lab, in_force, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "nftables", None)
        patch.setattr("shutil.which", lambda *_, **__: None)
        result = cli("apply", rules(SECOND), "--dev", lab.device, "--backend", "nft")
    assert result.status == 3 and "apt-get install nftables" in result.err


@pytest.mark.parametrize("command", ["apply - --dev in0", "status", "flush", "demo"])
def test_missing_privilege(in_force, command):
    dropped = "-net_admin,-sys_admin"
    without_root = ["setpriv", f"--bounding-set={dropped}", f"--inh-caps={dropped}"]
    done = subprocess.run(
        [*without_root, sys.executable, "-m", "fs2kernel", *command.split()],
        input=SECOND,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 3 and "sudo" in done.stderr


@pytest.mark.parametrize("files", [["updates.hex"], ["gobgp-v4.json", "gobgp-v6.json"]], ids=str)
def test_a_real_daemons_rules_filter_real_packets(cli, lab, target, files):
    arguments = ["apply", *(CORPUS / name for name in files), "--dev", lab.device]
    assert cli(*arguments, *target.arguments).status == 1
    result = cli(*arguments, *target.arguments, "--keep-going", "--json")
    lost_by_gobgp = {"198.51.100.4/32"} if len(files) > 1 else set()
    assert (result.status, result.json["rule_count"]) == (0, 20 - len(lost_by_gobgp))

    refused = result.json["refused"]
    assert {item["text"].split()[2] for item in refused} == {
        "198.51.100.1/32",
        "198.51.100.2/32",
        *lost_by_gobgp,
        "2001:db8:4::/64",
    }
    assert all(item["id"] in result.err and item["text"] in result.err for item in refused)
    assert cli("status", "--json").json["devices"][0]["refused"] == refused

    outsider = {"source": "198.51.100.200"}
    cases = [
        (udp_frame("192.0.2.10", 53, size=512, **outsider), False),
        (udp_frame("192.0.2.10", 53, size=511, **outsider), True),
        (udp_frame("192.0.2.10", 53, size=512, source="198.51.100.15"), True),
        (udp_frame("192.0.2.127", 11211), False),
        (udp_frame("192.0.2.128", 11211), True),
        (tcp_frame("192.0.2.41", flags=0x29), False),
        (tcp_frame("192.0.2.41", flags=0x09), True),
        (udp_frame("192.0.2.50", fragment=100), False),
        (udp_frame("192.0.2.99", destination_port=5060), True),  # announced, then withdrawn
        (udp_frame("2001:db8:1::5", 53, size=1201), False),
        (udp_frame("2001:db8:1::5", 53, size=1200), True),
    ]
    assert lab.passes(frame for frame, _ in cases) == [passes for _, passes in cases]
    (marked,) = lab.send([udp_frame("192.0.2.20", 8080)])
    assert marked[15] >> 2 == 8
    assert 0 < sum(lab.passes([icmp_frame("192.0.2.7")] * 2000)) < 1000
