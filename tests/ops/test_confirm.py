"""`apply --confirm`, with real packets, real terminals and real signals."""

import json
import os
import select
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path

import pytest

from fs2kernel import CodePoints, KernelError, Settings, UsageError, api
from fs2kernel.cli.app import run as cli
from fs2kernel.kernel import deploy, stored_settings
from fs2kernel.rules.actions import RouteTarget
from tests.ops.waiting import eventually
from tests.support.frames import udp_frame
from tests.support.lab import run

OLD, NEW, THIRD = (f"match destination 192.0.2.{n}/32 then discard" for n in (1, 2, 3))
FRAMES = [udp_frame(f"192.0.2.{n}") for n in (1, 2, 3)]


def apply(text, devices, seconds=None, backend="nft", **settings):
    site = Settings(backend=backend, **settings)
    api.apply(api.loads(text), devices, site, confirm_within=seconds)


def dropped(lab, device=None):
    passes = lab.passes(FRAMES, device)
    return [rule for rule, passed in zip((OLD, NEW, THIRD), passes, strict=True) if not passed]


def watchers():
    """Those in the test's own namespace."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            ours = os.path.samefile(process / "ns/net", "/proc/thread-self/ns/net")
            if ours and b"fs2kernel.kernel.rollback" in (process / "cmdline").read_bytes():
                found.append(int(process.name))
    return found


def await_end(state_dir):
    eventually(lambda: not watchers())
    assert [path.name for path in state_dir.iterdir() if not path.is_dir()] == []


@contextmanager
def asking(lab, tmp_path, seconds):
    """The command at a terminal of its own, once it has put its question."""
    (tmp_path / "new.rules").write_text(NEW)
    command = ["setsid", "--ctty", sys.executable, "-m", "fs2kernel", "apply", "new.rules"]
    command += ["--dev", lab.device, "--backend", "nft", "--confirm", str(seconds)]
    master, slave = os.openpty()
    with (
        subprocess.Popen(command, stdin=slave, stdout=slave, stderr=slave, cwd=tmp_path) as process,
        open(master, "r+b", buffering=0) as terminal,
    ):
        os.close(slave)
        seen = b""
        while b"[y/N]" not in seen:
            assert select.select([terminal], [], [], 40)[0], seen
            seen += terminal.read(4096)
        yield process, terminal


def test_each_device_gets_back_its_own_rules_settings_and_back_end(lab, state_dir):
    devices = [lab.device, lab.add_device(), lab.add_device()]
    apply(OLD, devices[0], backend="xdp", strategy="table", attach="generic")
    apply(THIRD, devices[1])
    before = api.status()
    apply(NEW, devices, 600)
    assert [dropped(lab, device) for device in devices] == [[NEW]] * 3
    (watcher,) = watchers()
    os.kill(watcher, signal.SIGHUP)
    os.kill(watcher, signal.SIGTERM)
    await_end(state_dir)
    assert api.status() == before
    assert [dropped(lab, device) for device in devices] == [[OLD], [THIRD], []]
    with pytest.raises(UsageError, match="rolled back"):
        api.confirm()


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGHUP])
def test_it_rolls_back_without_the_command(lab, state_dir, tmp_path, ending):
    apply(OLD, lab.device)
    with asking(lab, tmp_path, 1.5) as (process, terminal):
        assert dropped(lab) == [NEW]
        if ending == signal.SIGHUP:
            terminal.close()
        else:
            os.killpg(process.pid, ending)
        assert process.wait(10) == -ending
    await_end(state_dir)
    assert dropped(lab) == [OLD]


def test_it_rolls_back_when_killed_in_the_middle_of_the_switch(lab, state_dir):
    apply(OLD, lab.device)
    code = f"""if True:
        import os
        from fs2kernel import Settings, api
        from fs2kernel.kernel import deploy
        deploy._tidy = lambda _: os.kill(os.getpid(), 9)
        api.apply(api.loads({NEW!r}), "in0", Settings(backend="nft"), confirm_within=1)
    """
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    assert dropped(lab) == [NEW]
    await_end(state_dir)
    assert dropped(lab) == [OLD]


def test_yes_at_the_terminal_keeps_the_rules(lab, state_dir, tmp_path):
    with asking(lab, tmp_path, 600) as (process, terminal):
        terminal.write(b"y\n")
        assert process.wait(20) == 0
    await_end(state_dir)
    assert dropped(lab) == [NEW]


def test_confirm_a_later_apply_and_flush_each_settle_their_own_device(lab, state_dir, capsys):
    devices = [lab.device, lab.add_device(), lab.add_device()]
    apply(OLD, devices)
    apply(NEW, devices, 600)
    assert cli(["confirm", "--dev", devices[0], "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"confirmed": devices[:1]}
    apply(THIRD, devices[1])
    assert watchers()
    api.flush(devices[2])
    await_end(state_dir)
    assert [dropped(lab, device) for device in devices] == [[NEW], [THIRD], []]


def test_a_failed_apply_leaves_the_rollback_and_a_takeover_is_not_undone(lab, state_dir):
    other = lab.add_device()
    apply(NEW, [lab.device, other], 600)
    (watcher,) = watchers()
    for seconds in (None, 600):
        with pytest.raises(Exception, match="no rule to apply"):
            apply("", lab.device, seconds)
    deploy.apply(api.loads(THIRD), [other], Settings(backend="nft"))
    os.kill(watcher, signal.SIGTERM)
    await_end(state_dir)
    assert (dropped(lab), dropped(lab, other)) == ([], [THIRD])


def test_an_unknown_earlier_state_is_refused(lab, state_dir):
    apply(OLD, lab.device)
    (record,) = state_dir.glob("*/*.json")
    document = json.loads(record.read_text())
    del document["details"]["settings"]
    for content, cause in ((json.dumps(document), "not recorded"), ("", "does not describe")):
        record.write_text(content)
        with pytest.raises(KernelError, match=cause):
            apply(NEW, lab.device, 600)
    await_end(state_dir)
    assert dropped(lab) == [OLD]


def test_settings_come_back_from_json(tmp_path):
    v4, v6 = ip_address("192.0.2.1"), ip_address("2001:db8::1")
    settings = replace(
        Settings(state_dir=tmp_path, burst=0.5, tables=range(7, 9), apn_tunnel=(v6, v6 + 1)),
        vrfs={RouteTarget(v4, 1): "red", RouteTarget(1, 2, True): 7},
        next_hops={(0, 1): (v4, v6)},
        interface_groups={3: ("a", "b")},
        code_points=CodePoints(apn_id=200),
    )
    document = json.loads(json.dumps(stored_settings.to_json(settings)))
    assert stored_settings.from_json(document, tmp_path) == settings


def test_the_rules_that_a_hook_left_come_back_without_its_guards(lab, state_dir):
    command = [sys.executable, "-m", "fs2kernel", "hook", "stdin", "--dev", lab.device]
    run(*command, "--backend", "nft", "--protect", "203.0.113.0/28", stdin=f"{OLD}\n{THIRD}\n")
    assert len(api.status()[0].rules) > 2
    apply(NEW, lab.device, 0.1)
    await_end(state_dir)
    assert dropped(lab) == [rule.text for rule in api.status()[0].rules] == [OLD, THIRD]


def test_a_rollback_that_fails_still_lifts_the_rules_and_is_reported(lab, state_dir):
    apply(OLD, lab.device, backend="xdp", strategy="code")
    apply(NEW, lab.device, 600)
    cache = state_dir / "cache"
    cache.chmod(0o777)  # objects are not loaded from where others can write
    (watcher,) = watchers()
    os.kill(watcher, signal.SIGTERM)
    eventually(lambda: not watchers())
    assert dropped(lab) == []
    with pytest.raises(KernelError, match="no rules are in force, because other users"):
        api.confirm()
    await_end(state_dir)
