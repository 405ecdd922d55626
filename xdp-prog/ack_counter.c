// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only
/* The sender's program: keeps each flow's latest acked count where the workers can read it. */
#include "parse.h"

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); /* set by the loader */
	__type(key, __u32);
	__type(value, struct mimd_acked);
} flows SEC(".maps");

static __always_inline bool is_news(const struct mimd_acked *acked, __u16 round, __u32 count)
{
	__u64 known = acked->round_count;
	__s16 after = rounds_after(round, known >> 32);

	return after > 0 || (after == 0 && (__s32)(count - (__u32)known) > 0);
}

SEC("xdp")
int mimd_acks(struct xdp_md *ctx)
{
	struct mimd_acked *acked;
	struct packet p;
	__u32 id, count;
	__u64 round;

	if (!parse(ctx, &p) || p.kind != MIMD_ACK)
		return XDP_PASS;
	id = p.id;
	acked = bpf_map_lookup_elem(&flows, &id);
	if (!acked || !belongs_to(&p, &acked->ends))
		return XDP_PASS;

	__sync_fetch_and_add(&acked->acks, 1);
	round = bpf_ntohs(p.mimd->round);
	count = bpf_ntohl(p.mimd->count);
	if (is_news(acked, round, count)) {
		acked->round_clock = round << 32 | bpf_ntohl(p.mimd->clock);
		acked->round_count = round << 32 | count;
	}
	return XDP_DROP;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
