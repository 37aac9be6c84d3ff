// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* XDP runs before a packet has a mark, so it leaves a note in front of the frame. */

struct note {
	u32 magic, value, mask;
};

SEC("tc") int fs2k_handoff(struct __sk_buff *skb)
{
	void *start = (void *)(long)skb->data_meta, *frame = (void *)(long)skb->data;
	/* A number that came from elsewhere must not spend a policer's budget. */
	u32 mark = skb->mark & ~POLICER_MASK;
	u64 size = frame - start;

	OPAQUE(size);
	if (size >= sizeof(struct note) && size <= 255) {
		struct note *note = start + (size - sizeof(struct note));

		if ((void *)(note + 1) <= frame && note->magic == HANDOFF_MAGIC)
			mark = (mark & ~note->mask) | note->value;
	}
	skb->mark = mark;
	return TC_GO_ON;
}
