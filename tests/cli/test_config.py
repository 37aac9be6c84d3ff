from dataclasses import fields

import pytest

from fs2kernel import KernelError, Settings, api
from fs2kernel.cli.app import app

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
        ("dev = [1]", ["dev", "text"]),
        ("dry-run = true\ndry_run = false", ["twice"]),
        ("\nbackend = nft", ["line 2"]),
    ],
)
def test_a_bad_file_gets_its_name_the_key_and_a_suggestion(cli, rules, config, words):
    result = cli("check", rules(RULE), "--config", rules(config, name="c.toml"))
    assert (result.status, result.out) == (2, "")
    assert all(word in result.err for word in ["c.toml", *words]), result.err
