/* SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only */
/* Keeps each flow's latest acked count where the workers can read it, and counts the load of reverse flows. */
#ifndef MIMD_ACKS_H
#define MIMD_ACKS_H

#include "parse.h"

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); /* set by the loader */
	__type(key, __u32);
	__type(value, struct mimd_acked);
} flows SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1); /* set by the loader */
	__type(key, struct mimd_ends);
	__type(value, struct mimd_tally);
} stamps SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); /* set by the loader */
	__type(key, __u32);
	__type(value, struct mimd_arrived);
} arrivals SEC(".maps");

static __always_inline bool is_news(const struct mimd_acked *acked, __u16 round, __u32 count)
{
	__u64 known = acked->round_count;
	__s16 after = rounds_after(round, known >> 32);

	return after > 0 || (after == 0 && (__s32)(count - (__u32)known) > 0);
}

static __always_inline void keep(struct mimd_acked *acked, __u64 round, __u32 count, __u32 clock)
{
	acked->round_clock = round << 32 | clock;
	acked->round_count = round << 32 | count;
}

static __always_inline bool take_ack(const struct packet *p)
{
	__u16 round = bpf_ntohs(p->mimd->round);
	__u32 id = p->id, count = bpf_ntohl(p->mimd->count);
	struct mimd_acked *acked;

	if (p->kind != MIMD_ACK)
		return false;
	acked = bpf_map_lookup_elem(&flows, &id);
	if (!acked || !belongs_to(p, &acked->ends))
		return false;
	__sync_fetch_and_add(&acked->acks, 1);
	if (is_news(acked, round, count))
		keep(acked, round, count, bpf_ntohl(p->mimd->clock));
	return true;
}

static __always_inline struct mimd_ends ends_of(const struct packet *p, __be32 token)
{
	struct mimd_ends ends = {
		.peer_port = p->udp->source,
		.local_port = p->udp->dest,
		.token = token,
	};

	if (p->is_ipv6) {
		__builtin_memcpy(ends.peer, &p->ipv6->saddr, sizeof(ends.peer));
		__builtin_memcpy(ends.local, &p->ipv6->daddr, sizeof(ends.local));
	} else {
		ends.peer[2] = ends.local[2] = IPV4_MAPPED;
		ends.peer[3] = p->ipv4->saddr;
		ends.local[3] = p->ipv4->daddr;
	}
	return ends;
}

/* A STAMP reflector counts nothing, so its replies are counted here, as ours counts data. */
static __always_inline bool take_stamp(const struct xdp_md *ctx, const struct packet *p)
{
	struct mimd_stamp_reply *reply = (void *)p->mimd;
	struct mimd_acked *acked;
	struct mimd_tally *tally;
	struct mimd_ends ends;
	__u16 round;

	if ((void *)(reply + 1) > (void *)(long)ctx->data_end || p->unread < sizeof(*reply) ||
	    (reply->sent.kind != MIMD_STAMP_DATA && reply->sent.kind != MIMD_STAMP_POLL))
		return false;
	ends = ends_of(p, bpf_htonl(bpf_ntohs(reply->sent.token)));
	tally = bpf_map_lookup_elem(&stamps, &ends);
	if (!tally)
		return false;
	acked = bpf_map_lookup_elem(&flows, &tally->flow);
	if (!acked)
		return false;
	__sync_fetch_and_add(&acked->acks, 1);
	round = bpf_ntohs(reply->sent.round);
	if (rounds_after(round, acked->round_count >> 32) > 0)
		keep(acked, round, tally->total, bpf_ktime_get_ns() / 1000);
	if (reply->sent.kind == MIMD_STAMP_DATA)
		__sync_fetch_and_add(&tally->total, 1);
	return true;
}

/* Counts as a reflector does, and keeps what the first packet of a round says of the rounds before. */
static __always_inline bool take_load(const struct packet *p)
{
	const struct mimd_load *load = (void *)p->mimd;
	__u64 round = bpf_ntohs(load->round), known;
	struct mimd_arrived *arrived;
	__u32 id = p->id;
	__s16 after;

	if (p->kind != MIMD_LOAD && p->kind != MIMD_MARK)
		return false;
	arrived = bpf_map_lookup_elem(&arrivals, &id);
	if (!arrived || !arrived->ends.token || !is_between(p, &arrived->ends) ||
	    bpf_ntohs(load->token) != (__u16)bpf_ntohl(arrived->ends.token))
		return false;
	known = arrived->round_count;
	after = rounds_after(round, known >> 32);
	if (after > 0) {
		arrived->proof = bpf_ntohl(load->proof);
		arrived->round_began = round << 32 | bpf_ntohs(load->began);
		arrived->round_sent = round << 32 | bpf_ntohl(load->shortfall_sent);
		arrived->round_clock = round << 32 | (__u32)(bpf_ktime_get_ns() / 1000);
		arrived->round_count = round << 32 | arrived->total;
	}
	if (p->kind == MIMD_LOAD) {
		__sync_fetch_and_add(&arrived->total, 1);
		if (after < 0)
			arrived->round_count = known >> 32 << 32 | (__u32)(known + 1);
	}
	return true;
}

/* Whether the packet was for the sender, and is done with. */
static __always_inline bool take_reply(const struct xdp_md *ctx, const struct packet *p)
{
	return take_ack(p) || take_load(p) || take_stamp(ctx, p);
}

#endif
