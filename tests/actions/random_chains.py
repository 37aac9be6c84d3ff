"""Frames with random extension headers: mostly sound, some with IDs, some damaged."""

from bench.frames import DOT1AD, DOT1Q, UDP, ethernet, fragment_header, ipv4, ipv6, udp


def _option(random, in_srh):
    match random.choice(("pad1", "padn", "other", "other", "id", "id", "odd id")):
        case "pad1":
            return b"\0"
        case "padn":
            kind, data = 4 if in_srh else 1, bytes(random.randrange(9))
        case "other":
            kind, data = random.choice((1, 4, 0x1E, 0x3E)), random.randbytes(random.randrange(9))
        case sort:
            id_type = random.randint(1, 3) if sort == "id" else random.randrange(5)
            size = (2 << id_type) + random.choice((0, 0, 4)) if sort == "id" else 6
            kind, flags = (5, bytes(2)) if in_srh else (0x13, b"")
            data = flags + bytes([id_type, 0, 0, 0]) + random.randbytes(size)
    return bytes([kind, len(data)]) + data


def _header(random, kind, following):
    if kind == 44:
        return fragment_header(following, random.choice((0, 0, 5)), random.random() < 0.5)
    body = b""
    if kind == 43:
        last = random.randrange(2)
        claimed = last if random.random() < 0.9 else 9
        body = bytes([random.choice((4, 4, 4, 4, 3)), 0, claimed, 0, 0, 0])
        body += random.randbytes(16 * (last + 1))
    body += b"".join(_option(random, kind == 43) for _ in range(random.randrange(4)))
    if random.random() < 0.04:
        body += bytes([0x1E, 200])
    body += bytes(-(len(body) + 2) % 8)
    return bytes([following, len(body) // 8]) + body


def random_frame(random, destination4, destination6):
    packet = udp(data=random.randbytes(random.randrange(200)))
    if random.random() < 0.1:
        packet = ipv4(UDP, packet, destination=destination4, dscp=random.randrange(64))
    else:
        following = UDP
        for _ in range(random.choice((0, 1, 1, 2, 2, 3, 4, 6))):
            kind = random.choice((0, 0, 43, 43, 44, 60, 60, 60, 135))
            packet, following = _header(random, kind, following) + packet, kind
        if random.random() < 0.05:
            packet = packet[: random.randrange(40)]
        packet = ipv6(following, packet, destination=destination6, dscp=random.randrange(64))
    if random.random() < 0.05:
        packet = packet[: max(40, random.randrange(len(packet)))]
    elif random.random() < 0.1:
        packet += random.randbytes(random.randrange(1, 9))
    return ethernet(packet, tags=(DOT1AD, DOT1Q)[random.randrange(3) :])
