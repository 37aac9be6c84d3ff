"""The metrics as Prometheus reads them, and readiness as systemd hears it."""

import socket
import sys
from contextlib import closing
from http.client import HTTPConnection

import pytest

from fs2kernel.errors import KernelError
from fs2kernel.hook.metrics import Metrics, notify_ready
from fs2kernel.kernel.driver import Counters, Counts
from tests.support.lab import run


def scrape(port):
    with closing(HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
    run("promtool", "check", "metrics", stdin=text)
    lines = [line.rpartition(" ") for line in text.splitlines() if line.startswith("fs2kernel_")]
    return {name.removeprefix("fs2kernel_"): float(value) for name, _, value in lines}


def test_what_is_recorded_is_served_and_the_busiest_rules_fill_the_cap(namespace):
    counts = {f"r{n}": Counts(n, 100 * n) for n in range(5)}
    with closing(Metrics(lambda: Counters(counts), rule_cap=2)) as metrics:
        port = metrics.serve("127.0.0.1", 0)
        metrics.census({"stale": 3}, {"up": 1})
        metrics.census({"active": 4}, {"up": 2})
        metrics.refused('too "wide"\n', 2)
        metrics.updated(0.01, 3)
        metrics.updated(100)
        seen = scrape(port)
        assert (seen['rules{state="active"}'], seen['rules{state="stale"}']) == (4, 0)
        assert seen['peers{state="up"}'] == seen[r'refusals_total{reason="too \"wide\"\n"}'] == 2
        bounds = ("0.005", "0.01", "60.0", "+Inf")
        assert [seen[f'update_delay_seconds_bucket{{le="{le}"}}'] for le in bounds] == [0, 3, 3, 4]
        assert seen["update_delay_seconds_sum"] == pytest.approx(100.03)
        assert {name: value for name, value in seen.items() if "rule_bytes" in name} == {
            'rule_bytes_total{rule="r4"}': 400,
            'rule_bytes_total{rule="r3"}': 300,
        }
        assert (seen["rules_over_cap"], seen["rule_scrape_error"]) == (2, 0)
        counts["r0"] = Counts(9, 900)
        assert scrape(port)['rule_packets_total{rule="r0"}'] == 9


def test_unreadable_counters_and_a_taken_port_are_reported(namespace):
    def unreadable():
        raise KernelError("the map is gone")

    with closing(Metrics(unreadable)) as metrics:
        port = metrics.serve("127.0.0.1", 0)
        assert scrape(port)["rule_scrape_error"] == 1
        with pytest.raises(KernelError, match="already in use"):
            Metrics().serve("127.0.0.1", port)


def test_the_client_library_is_not_loaded_while_metrics_are_off():
    code = "import sys, fs2kernel.hook.metrics as m; m.Metrics().updated(1); print(*sys.modules)"
    assert "prometheus_client" not in run(sys.executable, "-c", code)


@pytest.mark.parametrize("abstract", [False, True])
def test_readiness(namespace, tmp_path, monkeypatch, abstract):
    name = "@ready" if abstract else str(tmp_path / "ready")
    monkeypatch.setenv("NOTIFY_SOCKET", name)
    assert not notify_ready()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        assert notify_ready() and manager.recv(100) == b"READY=1"
