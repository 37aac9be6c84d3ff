// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The little of the kernel's stable BPF interface that we use, so that no headers are needed. */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long s64;

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline, unused))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define READ_ONCE(place) (*(volatile typeof(place) *)&(place))
/* Keeps clang from reasoning about a value, and so from turning arithmetic into branches. */
#define OPAQUE(variable) asm volatile("" : "+r"(variable))

/* Map definitions, in the form that libbpf reads from BTF. */
#define MAP_NUMBER(name, number) int (*name)[number]
#define MAP_TYPE(name, type) typeof(type) *name

enum { BPF_MAP_TYPE_HASH = 1, BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_PROG_ARRAY };
enum { BPF_F_MMAPABLE = 1 << 10 };
enum { XDP_ABORTED, XDP_DROP, XDP_PASS };

struct xdp_md {
	u32 data, data_end, data_meta, ingress_ifindex;
};

#define HELPER static __attribute__((unused))
HELPER void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
HELPER u64 (*const bpf_ktime_get_ns)(void) = (void *)5;
HELPER u32 (*const bpf_get_smp_processor_id)(void) = (void *)8;
HELPER long (*const bpf_loop)(u32 times, void *callback, void *context, u64 flags) = (void *)181;

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define BE16(value) __builtin_bswap16(value)
#define BE32(value) __builtin_bswap32(value)
#define BE64(value) __builtin_bswap64(value)
#else
#define BE16(value) (value)
#define BE32(value) (value)
#define BE64(value) (value)
#endif
