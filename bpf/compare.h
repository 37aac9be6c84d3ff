// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/*
 * What the rules of the `code` strategy are written in. Each test gives zero when it holds, so
 * `|` is "and". They do not branch, because the verifier would carry what each branch taught it
 * through all later rules. Nor may clang share their parts: it would run out of stack.
 */

INLINE u64 differs(u64 field, u64 mask, u64 value)
{
	OPAQUE(field);
	return (field & mask) ^ value;
}

/* 0 or 1, so that `&` between two of these is "or". */
INLINE u64 outside(u64 field, u64 low, u64 high)
{
	OPAQUE(field);
	u64 sign = (field - low) | (high - field);

	OPAQUE(sign);
	return sign >> 63;
}

/* Makes any test give 0 or 1. */
INLINE u64 fails(u64 tests)
{
	u64 sign = tests | -tests;

	OPAQUE(sign);
	return sign >> 63;
}

INLINE int holds(u64 tests)
{
	OPAQUE(tests);
	return !tests;
}

INLINE void take(struct outcome *outcome, const struct packet *packet, struct hit hit)
{
	count(hit.slot & packet->slot_mask, packet->length);
	collect(outcome, &hit);
	if (FS_SEVERAL_HITS)
		SPILL();
}

INLINE void forget_fields(struct packet *packet)
{
	u64 zero = packet->zero;

	packet->ports = forget(packet->ports, zero);
	packet->transport = forget(packet->transport, zero);
	packet->protocol = forget(packet->protocol, zero);
	packet->tcp_flags = forget(packet->tcp_flags, zero);
	packet->length = forget(packet->length, zero);
	packet->fragment = forget(packet->fragment, zero);
}
