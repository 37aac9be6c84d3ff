// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The two maps. User space maps both into its own memory. */

/*
 * The index and the limiters, in cells of one cache line. A reference to a cell holds its number
 * above REFERENCE_SHIFT; see fs2kernel/backends/xdp/memory.py. The first cell is the header.
 */
struct header {
	u64 zero;
	u32 roots[2][2]; /* by family; the rules that end evaluation, then those that continue */
};

union {
	u64 words[(FS_MEMORY_SIZE + 2 * CELL_SIZE) / 8]; /* a record may span cells */
	struct header header;
} fs_memory __attribute__((aligned(CELL_SIZE))) FS_MEMORY_CONTENT;

INLINE void *cell_at(u64 reference)
{
	u64 offset = reference >> (REFERENCE_SHIFT - 6) & (FS_MEMORY_SIZE - CELL_SIZE);

	return (u8 *)&fs_memory + offset;
}

struct counter {
	u64 packets, bytes;
};

/* One entry for each CPU, so that counting needs no atomic operation. The loader sizes it. */
struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY);
	MAP_NUMBER(map_flags, BPF_F_MMAPABLE);
	MAP_NUMBER(max_entries, 64);
	MAP_NUMBER(key_size, sizeof(u32));
	MAP_NUMBER(value_size, FS_COUNTERS * sizeof(struct counter));
} fs_counters SEC(".maps");

INLINE void count(u64 slot, u64 length)
{
	u32 cpu = bpf_get_smp_processor_id();
	struct counter *counters = bpf_map_lookup_elem(&fs_counters, &cpu);

	if (likely(counters)) {
		OPAQUE(slot);
		struct counter *counter = &counters[slot & (FS_COUNTERS - 1)];

		counter->packets++;
		counter->bytes += length;
	}
}
