"""Bad options stop the hook before it touches the kernel, and say what is wrong."""

import pytest

from fs2kernel.cli.app import run


@pytest.mark.parametrize(
    ("arguments", "config", "cause"),
    [
        ("stdin --protect 192.0.2.1/24", "", "did you mean 192.0.2.0/24"),
        ("stdin --protect 192.0.2.0/33", "", "is not a prefix"),
        ("stdin --allow-action discard,redirct", "", "redirect"),
        ("stdin --hold -1", "", "from zero up"),
        ("stdin --metrics 9179", "", "ADDRESS:PORT"),
        ("stdin --static -", "", "cannot read standard input"),
        ("stdin --peer 192.0.2.1/max-rules=1 --peer 192.0.2.1/max-rules=2", "", "both 1 and 2"),
        ("bmp --listen 192.0.2.1:11019", "", "cannot listen"),
        ("bgp --neighbor 192.0.2.1", "", "--local-as"),
        ("stdin", "[peer.192.0.2.1]\nmax-rules = 1", '[peer."192.0.2.1"]'),
        ("stdin", '[hook.peer."192.0.2.1"]\nmax-rule = 1', "max-rules"),
        ("stdin", '[peer."192.0.2.1"]\nallow-destination = []', "is not a prefix"),
        ("stdin", "allow-destination = []", "empty list"),
        ("stdin", "allow-action = []", "empty list"),
    ],
)
def test_bad_usage(namespace, tmp_path, capsys, arguments, config, cause):
    (path := tmp_path / "hook.toml").write_text(config)
    assert run(["hook", *arguments.split(), "--dev", "lo", "--config", str(path)]) == 2
    out, err = capsys.readouterr()
    assert (out, cause in err) == ("", True), err
