// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only
/* The sender's program. */
#include "acks.h"

SEC(MIMD_SECTION)
int mimd_acks(struct xdp_md *ctx)
{
	struct packet p;

	return parse(ctx, &p) && take_reply(ctx, &p) ? XDP_DROP : XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
