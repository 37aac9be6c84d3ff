import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from fs2kernel.demo.examples import example
from fs2kernel.rules.packet import parse_frame
from fs2kernel.traffic.description import described_frame
from fs2kernel.traffic.summary import summarise

RULES = example("apn.rules")
PACKET = "udp [2001:db8:1::7]:1 > [2001:db8:2::10]:2"


def test_groups_and_both_ids(cli):
    arguments = ("explain", RULES, "--packet", f"{PACKET} apn-id 0x300A0C08 in srh")
    out = cli(*arguments).out
    assert "apn-id 0x300a0c08 in srh" in out and "group 1.3" in out
    assert "new APN ID: 0x51512233 in destination-options" in out
    (packet,) = cli(*arguments, "--json").json["packets"]
    assert [(rule["group"], rule["sub_group"]) for rule in packet["matched"]] == [
        (1, 1),
        (1, 2),
        (1, 3),
    ]
    assert packet["apn_id"] == {"id": "0x300a0c08", "bits": 32, "header": "srh"}
    assert packet["new_apn_id"] == {"id": "0x51512233", "bits": 32, "header": "destination-options"}
    assert packet["dscp"] is None


def test_the_outcome_of_a_redirect_has_no_group(cli, rules):
    file = rules("match source-bits 0.0.0.1/0.0.0.1 then redirect-ip 10.0.0.2 group 1.1")
    (packet,) = cli("explain", file, "--packet", "src 192.0.2.1", "--json").json["packets"]
    assert packet["actions"] == "redirect-ip 10.0.0.2"


def test_code_points_reach_the_evaluator(cli):
    frame = described_frame(f"{PACKET} apn-id 0x300a0c08").hex()
    flags = ("--json", "--code-point", "apn-option=0x1e")
    packets = ("--packet", frame, "--packet", f"{PACKET} apn-id 0x300a0c08")
    usual, configured = cli("explain", RULES, *packets, *flags).json["packets"]
    assert (usual["apn_id"], usual["dscp"]) == (None, 10)
    assert configured["new_apn_id"]["id"] == "0x51512233"


def test_code_points_reach_the_wire(cli, rules):
    file = rules("ipv6 match apn-id 0x300a0000/0xffff0000 then discard")
    flags = ("--code-point", "apn-id=200")
    (rule,) = cli("check", file, "--json", *flags).json["rules"]
    assert rule["nlri"] == "0ac804ffff0000300a0000"
    updates = rules(cli("encode", file, *flags).out, name="a.hex")
    assert cli("check", updates, *flags).out == rule["text"] + "\n"
    assert cli("check", updates).status == 1


@pytest.mark.parametrize("digits", ["300a0c08", "00" * 7 + "01", "ab" * 16])
@pytest.mark.parametrize(
    ("header", "number"), [("hop-by-hop", 0), ("srh", 43), ("destination-options", 60)]
)
def test_described_ids(digits, header, number):
    frame = described_frame(f"{PACKET} apn-id 0x{digits} in {header}")
    ip = Ether(frame)[IPv6]
    assert (ip.nh, ip.plen, ip[UDP].dport) == (number, len(frame) - 54, 2)
    if header == "srh":  # to Scapy, TLV 5 is an HMAC
        assert ip.payload.addresses == [ip.dst] and digits in bytes(ip.payload.tlv_objects[0]).hex()
    else:
        assert ip.payload.options[0].optdata[4:].hex() == digits
    summary = summarise(parse_frame(frame))
    assert f"apn-id 0x{digits} in {header}" in summary and described_frame(summary) == frame


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("dst 192.0.2.1 apn-id 0x300a0c08", "both IPv4 and IPv6"),
        ("apn-id 0x300a0c08 in", "needs a value"),
        ("apn-id 0x300a0c08 in hop", "unknown header"),
        ("apn-id 0x300a0c08 apn-id 0x300a0c09", "two APN IDs"),
        ("apn-id 0x300a0000/0xffff0000", "APN ID"),
    ],
)
def test_bad_descriptions(cli, words, cause):
    result = cli("explain", RULES, "--packet", words)
    assert result.status == 2 and cause in result.err
