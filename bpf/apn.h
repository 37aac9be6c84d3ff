// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* Finding a packet's APN ID, as fs2kernel/rules/apn.py does. */

enum { HOP_BY_HOP = 0, ROUTING_HEADER = 43, DESTINATION_OPTIONS = 60, SEGMENT_ROUTING = 4 };

/* One loop over headers and options alike: the verifier would multiply out two nested ones. */
struct search {
	u64 at, end; /* the next option, and the end of its header */
	u64 next_header, in_srh;
};

/* False where the chain ends, or the next header is not there in full. */
INLINE int enter_header(const struct frame *frame, u64 length, struct search *search)
{
	u64 kind = search->next_header, start = search->end;
	u8 *header = frame->network + (start & 0xff);

	if (!is_extension_header(kind) || header + 8 > frame->end)
		return 0;
	if (kind == FRAGMENT_HEADER && BE16(AT(u16, header, 2)) >> 3)
		return 0;
	u64 end = start + (kind == FRAGMENT_HEADER ? 8 : (header[1] + 1) * 8);

	*search = (struct search){ end, end, header[0], kind == ROUTING_HEADER };
	if (kind == HOP_BY_HOP || kind == DESTINATION_OPTIONS)
		search->at = start + 2;
	else if (kind == ROUTING_HEADER && header[2] == SEGMENT_ROUTING)
		search->at = start + 8 + 16 * (header[4] + 1);
	if (end > 40 + FS_MAX_CHAIN || end > length)
		return 0;
	OPAQUE(end);
	return frame->network + (end & 0xff) <= frame->end;
}

/* Steps over one option. Gives the size of the ID in it, which then starts at `search->at`. */
INLINE u64 read_option(const struct frame *frame, struct search *search)
{
	u64 start = search->at;
	u8 *option = frame->network + (start & 0xff);

	search->at = start + 1;
	if (option + 2 > frame->end || !option[0])
		return 0;
	search->at = start + 2 + option[1];
	if (search->at > search->end || option[0] != (search->in_srh ? FS_APN_TLV : FS_APN_OPTION))
		return 0;
	u64 apn = start + 2 + 2 * search->in_srh;

	OPAQUE(apn);
	u8 *id_type = frame->network + (apn & 0xff);

	if (id_type + 1 > frame->end)
		return 0;
	u64 size = FS_APN_SIZE_OF(*id_type);

	if (!size || apn + 4 + size > search->at)
		return 0;
	search->at = apn + 4;
	return size;
}

INLINE void find_apn(const struct frame *frame, struct packet *packet)
{
	u64 zero = packet->zero, size = 0;
	UNTRACKED(struct search) in_memory;
	struct search *search = untracked(&in_memory, zero);

	*search = (struct search){ 40, 40, frame->network[6], 0 };
#pragma nounroll
	for (int steps = 0; steps <= FS_MAX_CHAIN && !size; steps++) {
		SPILL();
		if (search->at < search->end)
			size = read_option(frame, search);
		else if (!enter_header(frame, packet->length, search))
			return;
	}
	u8 *id = frame->network + (READ_ONCE(search->at) & 0xff);

	packet->apn_size = size = forget(size, zero);
	if (size == 4 && id + 4 <= frame->end)
		packet->apn_id[0] = BE32(AT(u32, id, 0));
	OPAQUE(id);
	if (size == 8 && id + 8 <= frame->end)
		packet->apn_id[0] = BE64(AT(u64, id, 0));
	OPAQUE(id);
	if (size == 16 && id + 16 <= frame->end) {
		packet->apn_id[1] = BE64(AT(u64, id, 0));
		packet->apn_id[0] = BE64(AT(u64, id, 8));
	}
}

INLINE void parse_apn(const struct frame *frame, struct packet *packet)
{
	find_apn(frame, packet);
	packet->apn_size = forget(packet->apn_size, packet->zero);
	packet->apn_id[0] = forget(packet->apn_id[0], packet->zero);
	packet->apn_id[1] = forget(packet->apn_id[1], packet->zero);
}
