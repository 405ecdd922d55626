/* SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only */
/* Turns a packet into a reply that holds just its mimd header. */
#ifndef MIMD_REPLY_H
#define MIMD_REPLY_H

#include "parse.h"

#define REPLY_TTL 64
#define IP_DONT_FRAGMENT 0x4000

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

/* Returns the sum of the addresses, for UDP's checksum. */
static __always_inline __u32 turn_ipv4(struct iphdr *ip, const struct mimd_ends *ends)
{
	ip->tot_len = bpf_htons(sizeof(*ip) + MIMD_UDP_LEN);
	ip->frag_off = bpf_htons(IP_DONT_FRAGMENT);
	ip->ttl = REPLY_TTL;
	ip->saddr = ends->local[3];
	ip->daddr = ends->peer[3];
	ip->check = 0;
	ip->check = checksum(sum_words(ip, sizeof(*ip)));
	return sum_words(&ip->saddr, 2 * sizeof(ip->saddr));
}

static __always_inline __u32 turn_ipv6(struct ipv6hdr *ip, const struct mimd_ends *ends)
{
	ip->payload_len = bpf_htons(MIMD_UDP_LEN);
	ip->hop_limit = REPLY_TTL;
	__builtin_memcpy(&ip->saddr, ends->local, sizeof(ip->saddr));
	__builtin_memcpy(&ip->daddr, ends->peer, sizeof(ip->daddr));
	return sum_words(&ip->saddr, 2 * sizeof(ip->saddr));
}

static __always_inline void turn_udp(struct udphdr *udp, __u32 addresses,
				     const struct mimd_ends *ends)
{
	__u32 pseudo_header = addresses + bpf_htons(IPPROTO_UDP) + bpf_htons(MIMD_UDP_LEN);

	udp->source = ends->local_port;
	udp->dest = ends->peer_port;
	udp->len = bpf_htons(MIMD_UDP_LEN);
	udp->check = 0;
	/* Zero would mean "no checksum" (RFC 768). */
	udp->check = checksum(pseudo_header + sum_words(udp, MIMD_UDP_LEN)) ?: 0xffff;
}

static __always_inline bool push_tag(struct xdp_md *ctx, __u16 vlan)
{
	struct cursor at;
	struct ethhdr *eth;
	struct vlan_tag *tag;

	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(*tag)))
		return false;
	at = (struct cursor){ (void *)(long)ctx->data, (void *)(long)ctx->data_end };
	eth = take(&at, sizeof(*eth));
	if (!eth)
		return false;
	tag = take(&at, sizeof(*tag));
	if (!tag)
		return false;
	__builtin_memmove(eth, (void *)eth + sizeof(*tag), 2 * ETH_ALEN);
	eth->h_proto = bpf_htons(ETH_P_8021Q);
	tag->control = bpf_htons(vlan);
	return true;
}

/* A NIC may strip the tag of `vlan` before XDP runs, and does not put it back for XDP_TX. */
static __always_inline int reply(struct xdp_md *ctx, const struct packet *p,
				 const struct mimd_ends *ends, __u16 vlan)
{
	int excess = p->len - ((void *)(p->mimd + 1) - (void *)p->eth);

	turn_ethernet(p->eth);
	turn_udp(p->udp, p->is_ipv6 ? turn_ipv6(p->ipv6, ends) : turn_ipv4(p->ipv4, ends), ends);
	if (excess && bpf_xdp_adjust_tail(ctx, -excess))
		return XDP_DROP;
	if (vlan && !p->is_tagged && !push_tag(ctx, vlan))
		return XDP_DROP;
	return XDP_TX;
}

#endif
