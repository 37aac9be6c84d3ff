// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* XDP runs before a packet has a mark, so it leaves a note in front of the frame. */

enum { LONGEST_METADATA = 255 };

struct note {
	u32 magic, value, mask;
};

SEC("tc") int fs2k_handoff(struct __sk_buff *skb)
{
	void *start = (void *)(long)skb->data_meta, *frame = (void *)(long)skb->data;
	/* A number that came from elsewhere must not spend a policer's budget. */
	u32 mark = skb->mark & ~POLICER_MASK;
	u64 offset = frame - start - sizeof(struct note);

	/* The verifier must see the bound on the very register that is added. */
	OPAQUE(offset);
	if (offset <= LONGEST_METADATA) {
		struct note *note = start + offset;

		if ((void *)(note + 1) <= frame && note->magic == HANDOFF_MAGIC)
			mark = (mark & ~note->mask) | note->value;
	}
	skb->mark = mark;
	return TC_GO_ON;
}
