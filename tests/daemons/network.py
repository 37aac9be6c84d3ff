"""A hub at 192.0.2.1 and nodes from 192.0.2.11 on, each in a namespace of its own."""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from bench.frames import ethernet, ipv4, ipv6, udp
from bench.namespace import fresh_namespace
from tests.support.lab import Lab, run

RECIPES = Path(__file__).parents[2] / "examples" / "daemons"
HUB = "192.0.2.1"
VICTIMS = {
    "kept": "203.0.113.1",
    "brief": "203.0.113.2",
    "stale": "203.0.113.3",
    "missed": "203.0.113.4",
    "six": "2001:db8::6",
    "spared": "203.0.113.9",
}
BIN = Path(sys.executable).parent


def _frame(victim):
    return ethernet((ipv6 if ":" in victim else ipv4)(17, udp(53), destination=victim))


def children(pid):
    found = []
    with suppress(FileNotFoundError, ProcessLookupError):
        for thread in list(Path(f"/proc/{pid}/task").iterdir()):
            with suppress(FileNotFoundError, ProcessLookupError):  # it may have ended
                found += map(int, (thread / "children").read_text().split())
    return found


def alive(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


def _end(process):
    """With all that it has started."""
    family = [process.pid] if process.poll() is None else []
    for pid in family:
        family += children(pid)
    for pid in family:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.wait()


class Host:
    """Make it inside its namespace; it can be used from anywhere."""

    def __init__(self, network, name):
        self._network = network
        self.folder = network.folder / name
        self.folder.mkdir()
        handle = network.stack.enter_context(open("/proc/thread-self/ns/net"))  # noqa: SIM115
        self.namespace = f"/proc/{os.getpid()}/fd/{handle.fileno()}"
        self._enter = ["nsenter", f"--net={self.namespace}"]
        self.lab = None

    def run(self, *command, stdin=None):
        return run(*self._enter, *map(str, command), stdin=stdin)

    def start(self, *command, **variables):
        variables["PATH"] = f"{self.folder}:{BIN}:{os.environ['PATH']}"
        with open(self.folder / f"{Path(command[0]).name}.log", "ab") as log:
            process = subprocess.Popen(
                [*self._enter, *map(str, command)],
                cwd=self.folder,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._network.stack.callback(_end, process)
        return process

    def hook(self, source, backend, *options):
        device = ("--dev", self.lab.device, "--backend", backend)
        return self.start("fs2kernel", "hook", source, *device, *options)

    def gobgpd(self, *recipes):
        config = self.folder / "gobgpd.toml"
        config.write_text("\n".join((RECIPES / recipe).read_text() for recipe in recipes))
        daemon = self.start(
            "gobgpd", "-f", config, "--api-hosts=127.0.0.1:50051", "--pprof-disable"
        )
        self._network.until(self._gobgpd_is_up, True)
        return daemon

    def _gobgpd_is_up(self):
        if not self.run("ss", "-Hltn", "sport = 50051"):
            return False
        return "64496" in self.run("gobgp", "global", "-j")

    def announce(self, *names, attributes=()):
        self._change("add", names, "then", "discard", *attributes)

    def withdraw(self, *names):
        self._change("del", names)

    def _change(self, verb, names, *action):
        for victim in map(VICTIMS.get, names):
            family, length = ("ipv6", 128) if ":" in victim else ("ipv4", 32)
            match = ("match", "destination", f"{victim}/{length}", "source-port", "==53")
            self.run("gobgp", "global", "rib", "-a", f"{family}-flowspec", verb, *match, *action)

    def dropped(self):
        passed = self.lab.passes(map(_frame, VICTIMS.values()))
        return {name for name, passes in zip(VICTIMS, passed, strict=True) if not passes}

    def comes_to_drop(self, *names):
        self._network.until(self.dropped, set(names))


class Network:
    """Make it inside a fresh namespace, which becomes the hub's."""

    def __init__(self, folder):
        self.folder, self.stack = folder, ExitStack()
        self.hub = Host(self, "hub")
        self._nodes = 0

    def add_node(self):
        number = 11 + self._nodes
        self._nodes += 1
        with fresh_namespace():
            node = Host(self, f"node{number}")
            node.lab = self.stack.enter_context(closing(Lab()))
        link, address = f"node{number}", f"192.0.2.{number}"
        run("ip", "link", "add", link, "type", "veth", "peer", "up0", "netns", node.namespace)
        run("ip", "address", "add", HUB, "peer", address, "dev", link)
        run("ip", "link", "set", link, "up")
        setup = f"address add {address}/24 dev up0\nlink set up0 up\nlink set lo up"
        node.run("ip", "-batch", "-", stdin=setup)
        return node

    def until(self, look, wanted):
        deadline = time.monotonic() + 30
        while (seen := look()) != wanted and time.monotonic() < deadline:
            time.sleep(0.05)
        assert seen == wanted, self.logs()

    def logs(self):
        logs = sorted(self.folder.glob("*/*.log"))
        return "\n".join(f"== {log}\n{log.read_text()[-1500:]}" for log in logs)

    def close(self):
        self.stack.close()
