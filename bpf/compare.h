// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/*
 * What the rules of the `code` strategy are written in. Each test gives zero when it holds, so
 * `|` is "and". They do not branch, because the verifier would carry what each branch taught it
 * through all later rules.
 */

INLINE u64 differs(u64 field, u64 mask, u64 value)
{
	return (field & mask) ^ value;
}

/* 0 or 1, so that `&` between two of these is "or". */
INLINE u64 outside(u64 field, u64 low, u64 high)
{
	u64 sign = (field - low) | (high - field);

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
	count(counters_of_this_cpu(), hit.slot, packet->length);
	if (FS_ACTIONS & ACTION_CONTINUE)
		hit.label += packet->zero;
	collect(outcome, &hit);
}
