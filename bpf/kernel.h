// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The little of the kernel's stable BPF interface that we use, so that no headers are needed. */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long s64;

#define INLINE static inline __attribute__((always_inline, unused))
/* Keeps clang from reasoning about a value, and so from turning arithmetic into branches. */
#define OPAQUE(variable) asm volatile("" : "+r"(variable))

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define BE16(value) __builtin_bswap16(value)
#define BE32(value) __builtin_bswap32(value)
#define BE64(value) __builtin_bswap64(value)
#else
#define BE16(value) (value)
#define BE32(value) (value)
#define BE64(value) (value)
#endif

enum { TC_GO_ON = -1, TC_DROP = 2 };

/* bcc brings the kernel's own headers, and places programs itself. */
#ifdef FS_BCC
#undef READ_ONCE
#define PROGRAM(section)
#else
#define SEC(name) __attribute__((section(name), used))
#define PROGRAM(section) SEC(section)
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

/* Map definitions, in the form that libbpf reads from BTF. */
#define MAP_NUMBER(name, number) int (*name)[number]
#define MAP_TYPE(name, type) typeof(type) *name

enum { BPF_MAP_TYPE_HASH = 1, BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_PROG_ARRAY };
enum { BPF_MAP_TYPE_RINGBUF = 27 };
enum { BPF_F_RECOMPUTE_CSUM = 1, BPF_F_MMAPABLE = 1 << 10 };
enum { XDP_ABORTED, XDP_DROP, XDP_PASS };

struct xdp_md {
	u32 data, data_end, data_meta, ingress_ifindex;
};

struct __sk_buff {
	u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto;
	u32 priority, ingress_ifindex, ifindex, tc_index, cb[5], hash, tc_classid;
	u32 data, data_end, napi_id, socket[13], data_meta;
};

#define HELPER static __attribute__((unused))
HELPER void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
HELPER u64 (*const bpf_ktime_get_ns)(void) = (void *)5;
HELPER u32 (*const bpf_get_smp_processor_id)(void) = (void *)8;
HELPER long (*const bpf_skb_store_bytes)(void *skb, u32 at, void *from, u32 size, u64) = (void *)9;
HELPER long (*const bpf_skb_load_bytes)(const void *skb, u32 from, void *to, u32 size) = (void *)26;
HELPER long (*const bpf_skb_pull_data)(struct __sk_buff *skb, u32 size) = (void *)39;
HELPER long (*const bpf_xdp_adjust_meta)(struct xdp_md *context, int delta) = (void *)54;
HELPER void *(*const bpf_ringbuf_reserve)(void *ring, u64 size, u64 flags) = (void *)131;
HELPER void (*const bpf_ringbuf_submit)(void *record, u64 flags) = (void *)132;
HELPER void (*const bpf_ringbuf_discard)(void *record, u64 flags) = (void *)133;
HELPER long (*const bpf_loop)(u32 times, void *callback, void *context, u64 flags) = (void *)181;
HELPER u64 (*const bpf_xdp_get_buff_len)(struct xdp_md *context) = (void *)188;
HELPER long (*const bpf_xdp_load_bytes)(struct xdp_md *context, u32 from, void *to, u32 size) =
	(void *)189;
#endif

#define READ_ONCE(place) (*(volatile typeof(place) *)&(place))
