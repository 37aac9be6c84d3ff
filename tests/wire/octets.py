"""BGP messages put together by hand, in hex, without our encoder."""

from fs2kernel.formats.sessions import Session
from fs2kernel.wire.messages import split_messages

TCP, UDP = "03038106", "03038111"
BASE = {1: "40010100", 2: "400200", 5: "40050400000064", 16: "c010088006000000000000"}
KEEPALIVE = bytes.fromhex("ff" * 16 + "001304")


def sized(digits, octets=1):
    digits = digits.replace(" ", "")
    return f"{len(digits) // 2:0{2 * octets}x}{digits}"


def attribute(flags, code, value):
    return f"{flags:02x}{code:02x}{sized(value)}"


def message(kind, body):
    octets = bytes.fromhex(body)
    return b"\xff" * 16 + (19 + len(octets)).to_bytes(2) + bytes([kind]) + octets


def update(attributes="", withdrawn="", nlri=""):
    return message(2, sized(withdrawn, 2) + sized(attributes, 2) + nlri)


def reach(nlri=TCP):
    return attribute(0x80, 14, "0001850000" + nlri)


def announcement(nlri=TCP, changes=None):
    return update(reach(nlri) + "".join((BASE | (changes or {})).values()))


def withdrawal(nlri=TCP):
    return update(attribute(0x80, 15, "000185" + nlri))


def opening(asn=64496, as4=True, add_path=""):
    capabilities = (f"4104{asn:08x}" if as4 else "") + (add_path and "45" + sized(add_path))
    short = asn if asn < 65536 else 23456
    return message(1, f"04{short:04x}005ac0000201" + sized("02" + sized(capabilities)))


def events_of(*messages, theirs=None, ours=None):
    session = Session("peer")
    if ours:
        session.sent(*split_messages(ours))
    data = b"".join([theirs or b"", *messages])
    return [event for item in split_messages(data) for event in session.events(item, "here")]
