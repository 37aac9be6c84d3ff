"""Installed by pip from a git URL into a plain venv, with only clang, libbpf and nft beside it."""

import subprocess
import sys

import pytest

from tests.support.frames import udp_frame
from tests.support.lab import run


@pytest.fixture(scope="module")
def venv(checkout, tmp_path_factory):
    path = tmp_path_factory.mktemp("venv")
    run(sys.executable, "-m", "venv", str(path))
    subprocess.run([path / "bin/pip", "install", "--quiet", f"git+file://{checkout}"], check=True)
    return path


@pytest.fixture
def installed(venv, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    return str(venv / "bin/fs2kernel")


def test_the_wheel_holds_the_c_and_the_examples(venv, checkout):
    (record,) = venv.glob("lib/*/site-packages/fs2kernel-*.dist-info/RECORD")
    shipped = {line.split(",")[0] for line in record.read_text().splitlines()}
    data = [*checkout.glob("bpf/**/*.h"), *checkout.glob("examples/**/*.*")]
    assert {path.parent.name for path in data} >= {"bpf", "tc", "examples"}
    assert {f"fs2kernel/{path.relative_to(checkout)}" for path in data} <= shipped
    assert "fs2kernel/py.typed" in shipped


def test_the_venv_has_no_nftables_bindings(venv):
    done = subprocess.run([venv / "bin/python", "-I", "-c", "import nftables"], capture_output=True)
    assert b"ModuleNotFoundError" in done.stderr


def test_apply_filters_real_packets(installed, lab, target):
    frames = [udp_frame("192.0.2.1", 53), udp_frame("192.0.2.1", 54)]
    rule = "match destination 192.0.2.1/32 source-port 53 then discard"
    run(installed, "apply", "-", "--dev", lab.device, *target.arguments, stdin=rule)
    assert lab.passes(frames) == [False, True]
    run(installed, "flush")
    assert lab.passes(frames) == [True, True]


def test_the_demo_finds_its_rules(installed, namespace):
    assert "Applied 6 rules" in run(installed, "demo")
