// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only
/* The program of a mesh's host, which both sends and reflects. An interface holds only one. */
#include "reflect.h"
#include "acks.h"

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); /* set by the loader */
	__type(key, __u32);
	__type(value, struct mimd_slot);
} slots SEC(".maps");

SEC(MIMD_SECTION)
int mimd_member(struct xdp_md *ctx)
{
	struct packet p;

	if (!parse(ctx, &p))
		return XDP_PASS;
	return take_reply(ctx, &p) ? XDP_DROP : reflect(ctx, &p, &slots);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
