// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* Sampling: the start of a frame goes into a ring, at a pace that a flood cannot raise. */

struct sample {
	u64 time; /* since boot */
	u64 rule_id;
	u32 ifindex, length, outbound;
	u16 tag_type, tag; /* a VLAN tag that was kept beside the frame, or zeros */
	u8 frame[SAMPLE_SIZE];
};

#ifndef FS_BCC
struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_RINGBUF);
	MAP_NUMBER(max_entries, FS_RING_SIZE);
} fs_samples SEC(".maps");
#endif

INLINE void sample(struct hook hook, struct budget *own, u64 rule_id)
{
	struct budget *shared = &fs_memory.header.samples;
	u64 now = ticks_now();

	if (is_spent(own, now) || is_spent(shared, now))
		return;
	charge(own, now, 1);
	charge(shared, now, 1);
	struct sample *record = bpf_ringbuf_reserve(&fs_samples, sizeof(*record), 0);

	if (!record)
		return;
	u64 length = frame_length(hook);

	record->time = now >> 4;
	record->rule_id = rule_id;
	record->ifindex = ifindex_of(hook);
	record->length = length;
	record->outbound = hook.place == OUTBOUND;
	record->tag_type = tags_beside(hook) ? BE16(GET(SKB_OF(hook), vlan_proto)) : 0;
	record->tag = IN_TC(hook) ? GET(SKB_OF(hook), vlan_tci) : 0;

	/* In this form, the verifier sees that the size is from 1 to SAMPLE_SIZE. */
	u64 last = length > SAMPLE_SIZE ? SAMPLE_SIZE - 1 : length - 1;

	OPAQUE(last);
	u32 size = (last & (SAMPLE_SIZE - 1)) + 1;

	if (IN_TC(hook) ? bpf_skb_load_bytes(SKB_OF(hook), 0, record->frame, size) :
			    bpf_xdp_load_bytes(XDP_OF(hook), 0, record->frame, size))
		bpf_ringbuf_discard(record, 0);
	else
		bpf_ringbuf_submit(record, 0);
}
