// SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only
/* The reflector's program: counts data packets, and turns a few of them into acks. */
#include "parse.h"

#define ACK_IP_LEN (sizeof(struct iphdr) + MIMD_UDP_LEN)
#define ACK_FRAME_LEN (sizeof(struct ethhdr) + ACK_IP_LEN)
#define ACK_TTL 64
#define IP_DONT_FRAGMENT 0x4000

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); /* set by the loader */
	__type(key, __u32);
	__type(value, struct mimd_slot);
} flows SEC(".maps");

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

static __always_inline __u32 sum_words(const void *start, const int bytes)
{
	const __u16 *words = start;
	__u32 sum = 0;

#pragma unroll
	for (int i = 0; i < bytes / 2; i++)
		sum += words[i];
	return sum;
}

/* RFC 1071 */
static __always_inline __u16 checksum(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

static __always_inline void turn_ethernet(struct ethhdr *eth)
{
	__u8 sender[ETH_ALEN];

	__builtin_memcpy(sender, eth->h_source, ETH_ALEN);
	__builtin_memcpy(eth->h_source, eth->h_dest, ETH_ALEN);
	__builtin_memcpy(eth->h_dest, sender, ETH_ALEN);
}

static __always_inline void turn_ipv4(struct iphdr *ip, const struct mimd_ends *ends)
{
	ip->tot_len = bpf_htons(ACK_IP_LEN);
	ip->frag_off = bpf_htons(IP_DONT_FRAGMENT);
	ip->ttl = ACK_TTL;
	ip->saddr = ends->local[0];
	ip->daddr = ends->peer[0];
	ip->check = 0;
	ip->check = checksum(sum_words(ip, sizeof(*ip)));
}

static __always_inline void turn_udp(struct udphdr *udp, const struct iphdr *ip,
				     const struct mimd_ends *ends)
{
	__u32 pseudo_header = sum_words(&ip->saddr, 2 * sizeof(ip->saddr)) +
			      bpf_htons(IPPROTO_UDP) + bpf_htons(MIMD_UDP_LEN);

	udp->source = ends->local_port;
	udp->dest = ends->peer_port;
	udp->len = bpf_htons(MIMD_UDP_LEN);
	udp->check = 0;
	/* Zero would mean "no checksum" (RFC 768). */
	udp->check = checksum(pseudo_header + sum_words(udp, MIMD_UDP_LEN)) ?: 0xffff;
}

static __always_inline int ack(struct xdp_md *ctx, const struct packet *p,
			       const struct mimd_slot *slot)
{
	int excess = p->len - ACK_FRAME_LEN;

	p->mimd->kind_id = bpf_htonl((__u32)MIMD_ACK << 24 | slot->flow);
	p->mimd->count = bpf_htonl(slot->earlier);
	p->mimd->clock = bpf_htonl(slot->clock);
	turn_ethernet(p->eth);
	turn_ipv4(p->ip, &slot->ends);
	turn_udp(p->udp, p->ip, &slot->ends);
	if (excess && bpf_xdp_adjust_tail(ctx, -excess))
		return XDP_DROP;
	return XDP_TX;
}

SEC("xdp")
int mimd_reflect(struct xdp_md *ctx)
{
	struct mimd_slot *slot;
	struct packet p;
	__u32 id;

	if (!parse(ctx, &p) || (p.kind != MIMD_DATA && p.kind != MIMD_POLL))
		return XDP_PASS;
	id = p.id;
	slot = bpf_map_lookup_elem(&flows, &id);
	if (!slot || !belongs_to(&p, &slot->ends))
		return XDP_PASS;
	return count(slot, &p) ? ack(ctx, &p, slot) : XDP_DROP;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
