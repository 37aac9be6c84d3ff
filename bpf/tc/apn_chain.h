// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/*
 * Finds the APN ID in a packet's extension headers, and lays them out anew with another, as
 * rules/packet.py and rules/apn_writing.py do. All state is in a map, where the verifier does not
 * track it, so each loop is checked once.
 */

enum { HOP_BY_HOP = 0, ROUTING = 43, FRAGMENT = 44, DESTINATION_OPTIONS = 60 };
enum { SEGMENT_ROUTING = 4, OPTION_PADDING = 1, TLV_PADDING = 4 };
enum { IPV6_SIZE = 40, NEXT_HEADER_AT = 6, APN_HEADER_SIZE = 4, ID_ROOM = 16 };
enum { MOST_HEADERS = MAX_CHAIN / 8, ROOM = 256 };
enum { GO_ON, STOP };

#define SUBPROGRAM static __attribute__((noinline))

struct code_points {
	u8 option, tlv, id_types[3], unused[3]; /* for IDs of 4, 8 and 16 octets */
};

/* Its octets end where the room ends. */
union id {
	u8 octets[2 * ID_ROOM];
	u64 words[2];
};

/* Offsets count from the start of the IP header. */
struct work {
	u8 old[ROOM], made[2 * ROOM];
	union id old_id, new_id;
	struct code_points points;
	u32 network, present; /* where the IP header starts, and how much of the packet is there */
	u32 kind, start, end, option; /* the header in hand, and the place in it */
	u32 old_id_at, old_id_size, new_id_size, new_kind;
	u32 whole, chain_end, protocol;
	u32 holds_id; /* a bit for each header */
	u32 create_at; /* where the new header goes, or 0 if the packet has one */
	u32 fragment_at;
	u32 length, link, placed, failed; /* of `made`; `link` is its last next-header field */
};

struct job {
	struct __sk_buff *skb;
	struct work *work;
};

/* In a form that the verifier can follow. */
INLINE u64 below(u64 value, u64 power_of_two)
{
	OPAQUE(value);
	value &= power_of_two - 1;
	OPAQUE(value);
	return value;
}

#define OLD(at) (work->old[below(at, ROOM)])
#define MADE(at) (work->made[below(at, ROOM)])
#define SIZE(size, most) (below((size) - 1, most) + 1)

INLINE int is_extension(u32 kind)
{
	return IS_EXTENSION_HEADER(kind);
}

INLINE u32 header_size(struct work *work)
{
	return work->kind == FRAGMENT ? 8 : (OLD(work->start + 1) + 1) * 8;
}

/* 0 for a header that has none. */
INLINE u32 first_option(struct work *work)
{
	if (work->kind == HOP_BY_HOP || work->kind == DESTINATION_OPTIONS)
		return work->start + 2;
	if (work->kind == ROUTING && OLD(work->start + 2) == SEGMENT_ROUTING)
		return work->start + 8 + 16 * (OLD(work->start + 4) + 1);
	return 0;
}

INLINE u32 option_end(struct work *work, u32 at)
{
	return OLD(at) ? at + 2 + OLD(at + 1) : at + 1;
}

/* The octets before the APN header: a TLV has two of flags. */
INLINE u32 lead_size(u32 kind)
{
	return kind == ROUTING ? 4 : 2;
}

INLINE u32 carrier_type(struct work *work, u32 kind)
{
	return kind == ROUTING ? work->points.tlv : work->points.option;
}

INLINE u32 padding_type(u32 kind)
{
	return kind == ROUTING ? TLV_PADDING : OPTION_PADDING;
}

/* 0 if this option holds no whole ID. */
INLINE u32 id_size_in(struct work *work, u32 at, u32 end)
{
	u32 apn = at + lead_size(work->kind), type = OLD(apn);
	u8 *types = work->points.id_types;
	u32 size = type == types[2] ? 16 : type == types[1] ? 8 : type == types[0] ? 4 : 0;

	if (OLD(at) != carrier_type(work, work->kind))
		return 0;
	return apn + APN_HEADER_SIZE + size <= end ? size : 0;
}

static long read_option(u32 index, struct job *job)
{
	struct work *work = job->work;
	u32 at = work->option, end = option_end(work, at), size;

	if (end > work->end)
		return STOP;
	size = id_size_in(work, at, end);
	work->option = end;
	if (!size)
		return GO_ON;
	work->holds_id |= 1 << (work->start - IPV6_SIZE) / 8;
	if (!work->old_id_size) {
		work->old_id_size = size;
		work->old_id_at = at + lead_size(work->kind) + APN_HEADER_SIZE;
	}
	return STOP;
}

/* A new header goes behind those that RFC 8200 puts before it. */
INLINE void note_place(struct work *work)
{
	if (work->fragment_at || !work->create_at)
		return;
	if (work->kind == work->new_kind)
		work->create_at = 0;
	else if (work->kind == HOP_BY_HOP ||
		 (work->kind == ROUTING && work->new_kind == DESTINATION_OPTIONS))
		work->create_at = work->end;
}

static long read_header(u32 index, struct job *job)
{
	struct work *work = job->work;

	if (!is_extension(work->kind)) {
		work->whole = 1;
		return STOP;
	}
	work->end = work->start + header_size(work);
	if (work->end > work->present || work->end > IPV6_SIZE + MAX_CHAIN)
		return STOP;
	if (work->kind == FRAGMENT) {
		if (!work->fragment_at)
			work->fragment_at = work->start;
		work->whole = OLD(work->start + 2) || OLD(work->start + 3) >= 8;
	}
	note_place(work);
	work->option = first_option(work);
	if (work->option)
		bpf_loop(MAX_CHAIN, read_option, job, 0);
	work->kind = OLD(work->start);
	work->start = work->end;
	return work->whole ? STOP : GO_ON;
}

INLINE void read_chain(struct job *job)
{
	struct work *work = job->work;

	work->kind = work->old[NEXT_HEADER_AT];
	work->start = work->create_at = IPV6_SIZE;
	bpf_loop(MOST_HEADERS + 1, read_header, job, 0);
	work->chain_end = work->start;
	work->protocol = work->kind;
}

/* What follows adds to `made`, which starts as zeros. If it runs over, its length tells. */

INLINE void copy(struct job *job, u32 from, u32 size)
{
	struct work *work = job->work;

	bpf_skb_load_bytes(job->skb, work->network + from, &MADE(work->length), SIZE(size, ROOM));
	work->length += size;
}

SUBPROGRAM void pad(struct work *work, u32 kind, u32 size)
{
	if (size > 1) {
		MADE(work->length) = padding_type(kind);
		MADE(work->length + 1) = size - 2;
	}
	work->length += size;
}

INLINE void open_header(struct work *work, u32 kind)
{
	MADE(work->link) = kind;
	work->link = work->length;
}

INLINE void close_header(struct work *work, u32 kind)
{
	pad(work, kind, -work->length % 8);
	MADE(work->link + 1) = (work->length - work->link) / 8 - 1;
}

SUBPROGRAM void add_carrier(struct work *work)
{
	u32 kind = work->new_kind, lead = lead_size(kind), size = work->new_id_size;
	u8 *to, *from = work->new_id.octets + below(ID_ROOM - size, ID_ROOM);

	pad(work, kind, -(work->length + lead) % 4);
	MADE(work->length) = carrier_type(work, kind);
	MADE(work->length + 1) = lead - 2 + APN_HEADER_SIZE + size;
	MADE(work->length + lead) = work->points.id_types[below(size / 8, 4)];
	to = &MADE(work->length + lead + APN_HEADER_SIZE);
	__builtin_memcpy(to, from, ID_ROOM); /* zeros follow a short ID */
	work->length += lead + APN_HEADER_SIZE + size;
	work->placed = 1;
}

/* The fixed header must be in `made`. */
SUBPROGRAM void create_header(struct work *work)
{
	u8 *header = &MADE(work->length);

	open_header(work, work->new_kind);
	if (work->new_kind == ROUTING) {
		header[2] = SEGMENT_ROUTING;
		__builtin_memcpy(header + 8, work->made + 24, 16);
		work->length += 24;
	} else {
		work->length += 2;
	}
	add_carrier(work);
	close_header(work, work->new_kind);
}

/* Drops padding and IDs. Any other option keeps its alignment. */
static long keep_option(u32 index, struct job *job)
{
	struct work *work = job->work;
	u32 at = work->option, end = option_end(work, at), type = OLD(at);

	if (end > work->end)
		return STOP;
	work->option = end;
	if (type && type != padding_type(work->kind) && !id_size_in(work, at, end)) {
		pad(work, work->kind, (at - work->length) % 8);
		copy(job, at, end - at);
	}
	return GO_ON;
}

INLINE int takes_id(struct work *work)
{
	return work->kind == work->new_kind && !work->placed;
}

INLINE void rebuild_header(struct job *job)
{
	struct work *work = job->work;

	work->option = first_option(work);
	if (!work->option || work->option > work->end) {
		work->failed = 1;
		return;
	}
	copy(job, work->start, work->option - work->start);
	bpf_loop(MAX_CHAIN, keep_option, job, 0);
	if (work->option != work->end)
		work->failed = 1;
	if (takes_id(work))
		add_carrier(work);
	close_header(work, work->kind);
}

static long keep_header(u32 index, struct job *job)
{
	struct work *work = job->work;

	if (work->start == work->create_at)
		create_header(work);
	if (work->start == (work->fragment_at ?: work->chain_end))
		return STOP;
	work->end = work->start + header_size(work);
	open_header(work, work->kind);
	if (takes_id(work) || work->holds_id >> (work->start - IPV6_SIZE) / 8 & 1)
		rebuild_header(job);
	else
		copy(job, work->start, work->end - work->start);
	work->kind = OLD(work->start);
	work->start = work->end;
	return GO_ON;
}

INLINE void begin_making(struct work *work)
{
	__builtin_memset(work->made, 0, ROOM);
	work->length = IPV6_SIZE;
	work->link = NEXT_HEADER_AT;
}

/* Makes what takes the place of all before the fragment header. Returns the size of that, or 0. */
INLINE u32 rebuild_chain(struct job *job)
{
	struct work *work = job->work;

	begin_making(work);
	__builtin_memcpy(work->made, work->old, IPV6_SIZE);
	work->kind = work->old[NEXT_HEADER_AT];
	work->start = IPV6_SIZE;
	bpf_loop(MOST_HEADERS + 1, keep_header, job, 0);
	MADE(work->link) = work->kind;
	if (work->failed || work->length + work->chain_end - work->start > IPV6_SIZE + MAX_CHAIN)
		return 0;
	return work->start;
}
