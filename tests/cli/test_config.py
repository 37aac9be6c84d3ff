from dataclasses import fields
from ipaddress import ip_address
from pathlib import Path

import pytest

from fs2kernel import KernelError, Settings, api
from fs2kernel.cli.app import app
from fs2kernel.rules.actions import RouteTarget
from fs2kernel.rules.codepoints import CodePoints

RULE = "match destination 192.0.2.1/32 then discard"


@pytest.fixture
def applied_with(cli, rules, tmp_path, monkeypatch):
    """The arguments that reach the API, given a configuration and flags."""
    monkeypatch.delenv("FS2KERNEL_STATE_DIR", raising=False)
    seen = {}

    def record(_, devices, settings, **switches):
        seen.update(switches, devices=devices, settings=settings)
        raise KernelError("recorded")

    def invoke(config, *flags, encoding="utf-8"):
        (tmp_path / "etc").mkdir(exist_ok=True)
        (tmp_path / "etc/c.toml").write_text(config, encoding=encoding)
        assert "recorded" in cli("apply", rules(RULE), *flags, "--config", "etc/c.toml").err
        return seen

    monkeypatch.setattr(api, "apply", record)
    return invoke


def test_every_setting_is_a_flag_of_apply():
    assert {item.name for item in fields(Settings)} <= {
        p.name for p in app.commands["apply"].params
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_options_come_from_the_file(applied_with, encoding):
    config = '# café\ndev = "a"\nbackend = "auto"\nstate_dir = "s"\nburst = 2\n[apply]\n'
    seen = applied_with(config + 'backend = "nft"\nkeep-going = true\n', encoding=encoding)
    settings = seen["settings"]
    assert (settings.backend, settings.burst, str(settings.state_dir)) == ("nft", 2, "etc/s")
    assert (seen["devices"], seen["keep_going"], seen["dry_run"]) == (("a",), True, False)


def test_flags_win(applied_with):
    config = 'dev = ["a", "b"]\nbackend = "nft"\nkeep-going = true\n'
    seen = applied_with(config, "--dev", "c", "--backend", "xdp", "--no-keep-going")
    assert (seen["devices"], seen["settings"].backend, seen["keep_going"]) == (("c",), "xdp", False)


SITE = Settings(
    state_dir=Path("/run/fs2kernel"),
    toolchain="bcc",
    policer="tc",
    mark_mask=0xFF00,
    tables=range(10, 20),
    rule_priority=5,
    sample_rate=7,
    vrfs={
        RouteTarget(64496, 1): "blue",
        RouteTarget(64496, 1, wide=True): 100,
        RouteTarget(ip_address("192.0.2.1"), 2): 101,
        RouteTarget(ip_address("2001:db8::1"), 3): 254,
    },
    next_hops={
        (0, 7): (ip_address("192.0.2.9"), ip_address("2001:db8::9")),
        (5, 7): (ip_address("192.0.2.8"),),
    },
    interface_groups={1: ("a", "b.100"), 2: ("c",)},
)


def test_a_site_from_flags(applied_with):
    flags = """--toolchain bcc --policer tc --mark-mask 0xff00 --tables 10-19 --rule-priority 5
        --sample-rate 7 --vrf 64496:1=blue --vrf 64496L:1=100 --vrf 192.0.2.1:2=101
        --vrf [2001:db8::1]:3=254 --next-hop 7=192.0.2.9 --next-hop 0:7=2001:db8::9
        --next-hop 5:7=192.0.2.8 --interface-group 1=a,b.100 --interface-group 2=c"""
    assert applied_with('dev = "a"', *flags.split())["settings"] == SITE


def test_a_site_from_the_file(applied_with):
    config = """dev = "a"
        toolchain = "bcc"
        policer = "tc"
        mark-mask = 0xff00
        tables = "10-19"
        rule-priority = 5
        sample_rate = 7
        interface_group = ["1=a, b.100", "2=c"]
        [vrf]
        "64496:1" = "blue"
        "64496L:1" = 100
        "192.0.2.1:2" = "101"
        "[2001:db8::1]:3" = 254
        [next-hop]
        7 = ["192.0.2.9", "2001:db8::9"]
        "5:7" = "192.0.2.8"
    """
    assert applied_with(config)["settings"] == SITE


def test_a_mapping_is_overridden_key_by_key(applied_with):
    config = 'dev = "a"\n[vrf]\n"1:1" = 1\n"1:2" = 1\n"1:3" = 1\n[apply.vrf]\n"1:2" = 2\n"1:3" = 2'
    vrfs = applied_with(config, "--vrf", "1:3=3")["settings"].vrfs
    assert vrfs == {RouteTarget(1, n): n for n in (1, 2, 3)}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--vrf 64496:1", "TARGET=VRF_OR_TABLE"),
        ("--vrf 1:1=5 --vrf 1:1=6", "both 5 and 6"),
        ("--vrf 1:1=48001", "--tables"),
        ("--next-hop 1=0.0.0.0", "cannot be redirected"),
        ("--tables 0-9", "kernel's own"),
        ("--mark-mask 7", "adjacent bits"),
    ],
)
def test_a_bad_flag_gets_its_cause(cli, rules, flags, words):
    result = cli("compile", rules(RULE), "--backend", "xdp", *flags.split())
    assert result.status == 2 and words in result.err, result.err


def test_config_may_come_before_the_command(cli, rules):
    config = rules("json = true", 'pcap = "absent"', name="c.toml")
    result = cli("--config", config, "explain", rules(RULE), "--packet", "dst 192.0.2.1")
    assert result.json["packets"][0]["verdict"] == "discard"
    assert cli("--config", config, "check", "absent").json["error"]["status"] == 2


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ('backnd = "nft"', ["'backnd'", "did you mean 'backend'"]),
        ('backend = "xpd"', ["backend: 'xpd'", "'xdp'"]),
        ('[apply]\nstrategy = "tabel"', ["apply.strategy", "did you mean 'table'"]),
        ("[aply]\nburst = 1", ["[aply]", "did you mean 'apply'"]),
        ("[check]\nburst = 1", ["'check.burst'", "format"]),
        ('keep-going = "no"', ["keep-going", "true or false"]),
        ("burst = true", ["burst", "a number"]),
        ("burst = -1", ["burst", "above zero"]),
        ("mark-mask = 0xf0f0", ["mark-mask", "0xf0f0", "adjacent bits"]),
        ("mark-mask = -1", ["mark-mask", "'-1'"]),
        ('tables = "200-300"', ["tables", "253-255"]),
        ('tables = "9-1"', ["tables", "lower number first"]),
        ("rule-priority = 32766", ["rule-priority", "32765"]),
        ("sample-rate = 1.5", ["sample-rate", "whole number"]),
        ("[vrfs]", ["[vrfs]", "did you mean 'vrf'"]),
        ("[vrf]\nblue = 1", ["vrf: key 'blue'", "route target"]),
        ('[vrf]\n"1:1" = 0', ["'1:1'", "no table 0"]),
        ('[vrf]\n"1:1" = true', ["'1:1'", "expected"]),
        ('[next-hop]\n7 = ["192.0.2.1", "192.0.2.2"]', ["next-hop: key '7'", "each family"]),
        ('[next-hop]\n"256:7" = "192.0.2.1"', ["'256:7'", "255"]),
        ('[interface-group]\n16384 = "a"', ["'16384'", "16383"]),
        ('[interface-group]\n1 = "a b"', ["'a b'", "interface"]),
        ("dev = [1]", ["dev", "text"]),
        ("dry-run = true\ndry_run = false", ["twice"]),
        ("\nbackend = nft", ["line 2"]),
    ],
)
def test_a_bad_file_gets_its_name_the_key_and_a_suggestion(cli, rules, config, words):
    result = cli("check", rules(RULE), "--config", rules(config, name="c.toml"))
    assert (result.status, result.out) == (2, "")
    assert all(word in result.err for word in ["c.toml", *words]), result.err


@pytest.mark.parametrize("tunnel", ['"2001:db8::1, 2001:db8::2"', '["2001:db8::1", "2001:db8::2"]'])
def test_apn_options(applied_with, tunnel):
    config = f'dev = "a"\napn-tunnel = {tunnel}\napn-mtu = 1400\napn-oversize = "drop"\n'
    config += "[code-point]\napn-option = 0x1e\napn_id = 200\n"
    settings = applied_with(config, "--code-point", "apn-id=201")["settings"]
    assert settings.apn_tunnel == (ip_address("2001:db8::1"), ip_address("2001:db8::2"))
    assert (settings.apn_mtu, settings.apn_oversize) == (1400, "drop")
    assert settings.code_points == CodePoints(apn_option=0x1E, apn_id=201)


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--code-point=apn-opton=1", "did you mean 'apn-option'"),
        ("--code-point=apn-option=256", "option"),
        ("--code-point=apn-id-type-32=2", "type"),
        ("--apn-tunnel=2001:db8::1", "SOURCE,DESTINATION"),
        ("--apn-tunnel=192.0.2.1,2001:db8::1", "unicast IPv6"),
        ("--apn-mtu=100", "1280"),
    ],
)
def test_bad_apn_options(cli, rules, flag, cause):
    result = cli("apply", rules(RULE), "--dev", "absent0", "--dry-run", flag)
    assert result.status == 2 and cause in result.err


def test_compile_takes_the_tunnel_that_ipv4_rules_need(cli, rules):
    file = rules("match destination 192.0.2.1/32 then apn-mark 0x300a0000")
    arguments = ("compile", file, "--backend", "xdp")
    assert cli(*arguments).status == 1
    assert cli(*arguments, "--apn-tunnel", "2001:db8::1,2001:db8::2").status == 0
