// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only
/* For benchmarks: the receiver for other senders, and a program that does nothing. */
#include "parse.h"

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct mimd_acked);
} flows SEC(".maps");

/* Counts and drops UDP with 18 bytes of payload or more, which spares iperf3's own greeting. */
SEC("xdp")
int mimd_sink(struct xdp_md *ctx)
{
	struct mimd_acked *counter;
	struct packet p;
	__u32 first = 0;

	counter = bpf_map_lookup_elem(&flows, &first);
	if (!counter || !parse(ctx, &p))
		return XDP_PASS;
	__sync_fetch_and_add(&counter->acks, 1);
	return XDP_DROP;
}

SEC("xdp")
int mimd_empty(void)
{
	return XDP_DROP;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
