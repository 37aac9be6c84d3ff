"""Rates as nft limits."""

import pytest

from fs2kernel.backends.nft.limits import Limit, byte_limit, packet_limit


@pytest.mark.parametrize(
    ("rate", "burst", "text"),
    [
        (125000, 0.1, "125000 bytes/second burst 0 bytes"),
        (125000, 3, "125000 bytes/second burst 250000 bytes"),
        (1000, 0.1, "1000 bytes/second burst 500 bytes"),
        (0.5, 0.1, "30 bytes/minute burst 1470 bytes"),
        (float("inf"), 0.1, None),
    ],
)
def test_a_byte_bucket_holds_the_burst_and_a_full_packet(rate, burst, text):
    assert byte_limit(rate, burst, 1500) == Limit(text)


@pytest.mark.parametrize(
    ("rate", "text"),
    [
        (1000, "1000/second burst 100 packets"),
        (1, "1/second burst 2 packets"),
        (2.5, "150/minute burst 2 packets"),
        (float("inf"), None),
    ],
)
def test_packet_rates(rate, text):
    assert packet_limit(rate, 0.1) == Limit(text)


def test_a_tiny_rate_is_the_least_that_nft_has_and_says_so():
    limit = packet_limit(1e-30, 0.1)
    assert limit.text == "1/day burst 1 packets"
    assert "rounds 1e-30 packets" in limit.warning


def test_a_rate_that_nanoseconds_cannot_measure_says_so():
    assert "as much as 5e+08" in packet_limit(4e8, 0.1).warning
    for limit in (packet_limit(2e9, 0.1), byte_limit(3e38, 0.1, 1500)):
        assert limit.text is None
        assert "no limit is set" in limit.warning
