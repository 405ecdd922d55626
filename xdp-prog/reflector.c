// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only
/* The reflector's program. */
#include "reflect.h"

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); /* set by the loader */
	__type(key, __u32);
	__type(value, struct mimd_slot);
} flows SEC(".maps");

SEC(MIMD_SECTION)
int mimd_reflect(struct xdp_md *ctx)
{
	struct packet p;

	return parse(ctx, &p) ? reflect(ctx, &p, &flows) : XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
