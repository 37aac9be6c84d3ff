"""Extension headers with options: APN IDs wherever they may stand, and their look-alikes."""

from fs2kernel.rules.actions import ApnHeader
from fs2kernel.rules.apn import ID_SIZES

OPTION_SHAPES = (
    *(f"ID in {header.name}" for header in ApnHeader),
    *(f"ID at 4n+{rest}" for rest in range(4)),
    *("Pad1", "PadN", "another option", "ID with parameters", "two IDs in a header"),
    *("IDs in two headers", "unknown ID type", "ID cut short", "option past its header"),
    *("ID inside another option", "ID under another number", "ID in a header without options"),
)


def _option(kind, data):
    return bytes((kind, len(data))) + data


def _padding(rng, size, in_srh):
    if size < 2 or rng.random() < 0.2:
        return bytes(size)
    return _option(4 if in_srh else 1, bytes(size - 2))


class OptionMaker:
    """For one packet. `aim` is the value and size of the ID that it should have."""

    def __init__(self, rng, points, aim, shapes):
        self._rng, self._points, self._shapes = rng, points, shapes
        self._aim = aim or self._any_id()

    def headers(self):
        """Each as its type and its octets, with Next Header still 0."""
        rng = self._rng
        made = [self._carrying(self._aim)] if rng.random() < 0.9 else []
        if rng.random() < 0.25:
            made.insert(0, self._carrying(None))
        if rng.random() < 0.06:
            self._shapes.add("ID in a header without options")
            kind, octets = self._carrying(self._decoy())
            other = (kind, octets[:2] + b"\3" + octets[3:]) if kind == 43 else (135, octets)
            made.insert(0, other)
        if rng.random() < 0.15:
            self._shapes.add("IDs in two headers")
            made.insert(rng.choice((0, 9, 9)), self._carrying(self._any_id()))
        return made

    def _any_id(self):
        size = self._rng.choice(ID_SIZES)
        return self._rng.getrandbits(8 * size), size

    def _decoy(self):
        """Either one that would match, or one that would hide the real one."""
        return self._rng.choice((self._aim, self._any_id()))

    def _apn(self, apn, in_srh, id_type=None):
        rng, (value, size), points = self._rng, apn, self._points
        if id_type is None:
            id_type = {octets: kind for kind, octets in points.apn_id_sizes.items()}[size]
        data = rng.randbytes(2 * in_srh) + bytes((id_type,)) + rng.randbytes(3)
        kind = points.apn_srh_tlv if in_srh else points.apn_option
        return _option(kind, data + value.to_bytes(size))

    def _filler(self, in_srh):
        rng, known = self._rng, self._points.apn_id_sizes
        decoy, number = self._apn(self._decoy(), in_srh), rng.choice((0x1E, 0x3E, 0xC2))
        unknown = rng.choice([kind for kind in (0, 1, 2, 3, 4, 255) if kind not in known])
        swapped = self._points.apn_option if in_srh else self._points.apn_srh_tlv
        kept = rng.choice((0, 1, 3, 4, len(decoy) - 3, len(decoy) - 3))
        fillers = {
            "Pad1": bytes(rng.choice((1, 1, 2, 3))),
            "PadN": _option(4 if in_srh else 1, bytes(rng.randrange(6))),
            "another option": _option(number, rng.randbytes(rng.choice((0, 1, 2, 2, 4, 7, 30)))),
            "unknown ID type": self._apn(self._decoy(), in_srh, unknown),
            "ID cut short": _option(decoy[0], decoy[2 : 2 + kept]),
            "ID inside another option": _option(number, bytes(rng.randrange(3)) + decoy),
            "ID under another number": bytes((swapped,)) + decoy[1:],
        }
        (shape,) = rng.choices(list(fillers), (3, 3, 3, 1, 1, 1, 1))
        self._shapes.add(shape)
        return fillers[shape]

    def _carrying(self, apn):
        rng, shapes = self._rng, self._shapes
        kind = rng.choice(list(ApnHeader))
        in_srh, body = kind is ApnHeader.SRH, b"\0\0"
        if in_srh:
            last = rng.choice((0, 0, 1, 2, 5))
            body += bytes((4, rng.randint(0, last), last)) + rng.randbytes(3 + 16 * (last + 1))
        for _ in range(rng.choice((0, 0, 0, 1, 1, 1, 2, 3, 6))):
            body += self._filler(in_srh)
        start = len(body)
        if apn:
            shapes |= {f"ID in {kind.name}", f"ID at 4n+{start % 4}"}
            option = self._apn(apn, in_srh)
            if rng.random() < 0.2:
                shapes.add("ID with parameters")
                option = _option(option[0], option[2:] + rng.randbytes(rng.choice((1, 4, 12))))
            body += option
            if rng.random() < 0.12:
                shapes.add("two IDs in a header")
                body += self._apn(self._any_id(), in_srh)
        body += _padding(rng, -len(body) % 8, in_srh)
        if apn and rng.random() < 0.06:
            shapes.add("option past its header")
            claimed = len(body) - start - 2 + rng.choice((1, 1, 8, 100))
            body = body[: start + 1] + bytes((min(claimed, 255),)) + body[start + 2 :]
        body = bytes((0, len(body) // 8 - 1)) + body[2:]
        if in_srh and rng.random() < 0.04:  # more segments than there is room for
            body = body[:4] + bytes((rng.choice((body[4] + 1, 15, 16, 255)),)) + body[5:]
        return int(kind), body
