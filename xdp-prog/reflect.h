/* SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only */
/* Counts data packets, and turns a few of them into acks. */
#ifndef MIMD_REFLECT_H
#define MIMD_REFLECT_H

#include "reply.h"

/* Set by the loader, where the load comes in on a VLAN. */
const volatile __u16 vlan;

/*
 * Counts the packet, and says whether to ack it: the first packet of a round, then its 16th, 256th,
 * 4096th and so on. The repeats cover a lost ack and pick up packets that were overtaken.
 */
static __always_inline bool count(struct mimd_slot *slot, const struct packet *p)
{
	__u16 round = bpf_ntohs(p->mimd->round);
	__s16 after = rounds_after(round, slot->round);
	__u32 nth;

	if (after > 0) {
		slot->round = round;
		slot->earlier = slot->total;
		slot->clock = bpf_ktime_get_ns() / 1000;
	}
	if (p->kind == MIMD_POLL)
		return after >= 0;
	/* Atomic, since generic XDP may run for one flow on two cores. */
	__sync_fetch_and_add(&slot->total, 1);
	if (after < 0) {
		slot->earlier++;
		return false;
	}
	nth = slot->total - slot->earlier;
	return !(nth & (nth - 1)) && (nth & 0x11111111);
}

/* `slots` is an array of struct mimd_slot. */
static __always_inline int reflect(struct xdp_md *ctx, struct packet *p, void *slots)
{
	struct mimd_slot *slot;
	__u32 id;

	if (p->kind != MIMD_DATA && p->kind != MIMD_POLL && p->kind != MIMD_ECHO)
		return XDP_PASS;
	id = p->id;
	slot = bpf_map_lookup_elem(slots, &id);
	if (!slot || !belongs_to(p, &slot->ends))
		return XDP_PASS;
	if (p->kind == MIMD_ECHO) {
		p->mimd->kind_id = bpf_htonl((__u32)MIMD_ECHOED << 24 | slot->flow);
	} else if (count(slot, p)) {
		p->mimd->kind_id = bpf_htonl((__u32)MIMD_ACK << 24 | slot->flow);
		p->mimd->count = bpf_htonl(slot->earlier);
		p->mimd->clock = bpf_htonl(slot->clock);
	} else {
		return XDP_DROP;
	}
	return reply(ctx, p, &slot->ends, vlan);
}

#endif
