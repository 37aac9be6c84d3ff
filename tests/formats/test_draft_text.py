"""Rule text for bitwise filters, APN and version 2, and the encode command."""

import pytest

from fs2kernel import RefusedRulesError, encode, loads
from fs2kernel.cli.app import run
from fs2kernel.formats.text_writer import rule_text


@pytest.mark.parametrize(
    ("typed", "canonical"),
    [
        (
            "match SOURCE-BITS ::2/::3 ::1/::3 0::1/::3 then discard order 0",
            "match source-bits ::1/::3 ::2/::3 then discard",
        ),
        ("match apn-id 0x1 then accept", "ipv6 match apn-id 0x00000001/0xffffffff then accept"),
        (
            "match group 3 order 2 apn-id 0X1/0x00000000F then apn-inherit 0xF IN SRH",
            f"ipv6 match apn-id 0x{1:016x}/0x{15:016x} then apn-inherit 0x0000000f in srh "
            "group 3.0 order 2",
        ),
        (
            "ipv4 match port 1 then discard interface-set 1 group 1.2 chain 3",
            "ipv4 match port ==1 then discard group 1.2 interface-set 1 order 0 chain 3",
        ),
    ],
)
def test_canonical_text(typed, canonical):
    assert [rule_text(rule) for rule in loads(typed).rules] == [canonical]


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("source-bits 10.0.0.0/24", "use 'source' for a prefix"),
        ("source 0.0.0.1/0.0.0.3", "use 'source-bits'"),
        ("source bits 0.0.0.1/0.0.0.3", "did you mean 'source-bits'"),
        ("source-bits ::1/0.0.0.3", "differ in family"),
        ("source-bits ::1/::3 0.0.0.1/0.0.0.3", "both ipv4 and ipv6"),
        ("source 10.0.0.1 source-bits ::1/::3", "ipv6 in an ipv4 rule"),
        ("source 10.0.0.1 apn-id 0x1", "this is an ipv4 rule"),
        ("apn-id 300", "write 0x"),
        (f"apn-id 0x{'1' * 33}", "write 0x"),
        ("apn-id 0x1 0x2", "a rule has one ID"),
        ("port 1 then apn-stitch 0x1", "has no mask"),
        ("port 1 then apn-inherit 0x1/0x1", "use 'apn-stitch'"),
        ("port 1 then apn-mark 0x1 in hop-by-hob", "did you mean 'hop-by-hop'"),
        ("port 1 then apn-mark 0x1 apn-inherit 0x1", "clashes"),
        ("port 1 then accept group 1.65536", "bad sub-group"),
        ("port 1 order 1 then accept order 2", "given twice"),
        ("port 1 order then accept", "'order' has no value"),
        ("port 1 optional dcsp 1", "did you mean 'dscp'"),
        ("port 1 optional 256:30:8106", "is protocol"),
        ("optional 9:9:00 then discard", "'match' has nothing after it"),
        pytest.param(f"port 1 optional 9:9:{'00' * 65536}", "65535 octets", id="too long"),
    ],
)
def test_mistakes_get_advice(line, advice):
    found = loads(f"match {line}")
    assert not found.rules and advice in found.refused[0].reason


@pytest.mark.parametrize("slip", ["port 1 then dicsard", "prot 1 then discard"])
def test_a_slip_takes_down_its_chain(slip):
    found = loads(f"match {slip} chain 4\nmatch source ::1 then accept chain 4", name="f")
    assert not found.rules
    assert found.refused[1].reason == "the rule at f:1 of its dependency chain 4 is refused"


def test_a_rule_too_long_for_a_message_is_refused_with_its_chain():
    long = f"match source ::1 optional 9:9:{'00' * 65480} then accept chain 1"
    rules = loads(f"{long}\nmatch source ::2 then accept chain 1\nmatch source ::3 then accept")
    with pytest.raises(RefusedRulesError, match="does not fit"):
        encode(rules)
    encoded = encode(rules, keep_going=True)
    assert len(encoded.refused) == 2 and loads(encoded.text).rules == rules.rules[2:]


def test_check_reads_back_what_encode_wrote(tmp_path, capsys):
    text = "ipv6 match apn-id 0x300a0000/0xffff0000 then mark 46 group 1.2\n"
    source, updates = tmp_path / "a.rules", str(tmp_path / "a.hex")
    source.write_text(text)
    option = ["--code-point", "apn-id=200"]
    assert run(["encode", str(source), "-o", updates, *option]) == 0
    assert run(["check", updates, *option]) == 0
    assert capsys.readouterr().out == text
    assert run(["check", updates]) == 1
    assert "component type 200 is unknown" in capsys.readouterr().err
