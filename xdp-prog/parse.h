/* SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only */
/* The parser that both programs share. Whatever it does not recognise goes to the stack. */
#ifndef MIMD_PARSE_H
#define MIMD_PARSE_H

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "wire.h"

/* Jumbo frames span several buffers. A program that takes them needs Linux 5.18. */
#ifdef MIMD_FRAGS
#define MIMD_SECTION "xdp.frags"
#define frame_len(ctx) bpf_xdp_get_buff_len(ctx)
#else
#define MIMD_SECTION "xdp"
#define frame_len(ctx) ((void *)(long)(ctx)->data_end - (void *)(long)(ctx)->data)
#endif

#define IP_MORE_FRAGMENTS_OR_OFFSET 0x3fff
#define IPV4_MAPPED bpf_htonl(0xffff)
#define MIMD_UDP_LEN (sizeof(struct udphdr) + sizeof(struct mimd_header))

struct vlan_tag {
	__be16 control;
	__be16 protocol;
};

struct cursor {
	void *next;
	void *end;
};

struct packet {
	struct ethhdr *eth;
	union {
		struct iphdr *ipv4;
		struct ipv6hdr *ipv6;
	};
	struct udphdr *udp;
	struct mimd_header *mimd;
	__u32 len;
	__u32 unread; /* the bytes that the header read last says there are after it */
	__u32 id;
	__u8 kind;
	bool is_tagged;
	bool is_ipv6;
};

static __always_inline void *take(struct cursor *at, __u32 bytes)
{
	void *header = at->next;

	if (header + bytes > at->end)
		return NULL;
	at->next += bytes;
	return header;
}

/* Returns the protocol inside, behind at most one VLAN tag. */
static __always_inline __be16 parse_ethernet(struct cursor *at, struct packet *p)
{
	struct vlan_tag *tag;

	p->eth = take(at, sizeof(*p->eth));
	if (!p->eth)
		return 0;
	p->unread = p->len - sizeof(*p->eth);
	p->is_tagged = p->eth->h_proto == bpf_htons(ETH_P_8021Q);
	if (!p->is_tagged)
		return p->eth->h_proto;
	tag = take(at, sizeof(*tag));
	p->unread -= sizeof(*tag);
	return tag ? tag->protocol : 0;
}

/* Goes into a packet whose header of `header` bytes gives it `whole` bytes in all. */
static __always_inline bool enter(struct packet *p, __u32 header, __u32 whole)
{
	if (whole < header || whole > p->unread)
		return false;
	p->unread = whole - header;
	return true;
}

/* Accepts a whole, unfragmented UDP datagram with no IP options. */
static __always_inline bool parse_ipv4(struct cursor *at, struct packet *p)
{
	struct iphdr *ip = p->ipv4 = take(at, sizeof(*ip));

	return ip && ip->version == 4 && ip->ihl == 5 && ip->protocol == IPPROTO_UDP &&
	       !(ip->frag_off & bpf_htons(IP_MORE_FRAGMENTS_OR_OFFSET)) &&
	       enter(p, sizeof(*ip), bpf_ntohs(ip->tot_len));
}

/* Accepts a whole UDP datagram with no extension headers. */
static __always_inline bool parse_ipv6(struct cursor *at, struct packet *p)
{
	struct ipv6hdr *ip = p->ipv6 = take(at, sizeof(*ip));

	return ip && ip->version == 6 && ip->nexthdr == IPPROTO_UDP &&
	       enter(p, sizeof(*ip), sizeof(*ip) + bpf_ntohs(ip->payload_len));
}

static __always_inline bool parse_udp(struct cursor *at, struct packet *p)
{
	p->udp = take(at, sizeof(*p->udp));
	return p->udp && enter(p, sizeof(*p->udp), bpf_ntohs(p->udp->len));
}

static __always_inline bool parse_mimd(struct cursor *at, struct packet *p)
{
	p->mimd = take(at, sizeof(*p->mimd));
	if (!p->mimd || p->unread < sizeof(*p->mimd))
		return false;
	p->kind = bpf_ntohl(p->mimd->kind_id) >> 24;
	p->id = bpf_ntohl(p->mimd->kind_id) & MIMD_ID_MASK;
	return true;
}

static __always_inline bool parse(struct xdp_md *ctx, struct packet *p)
{
	struct cursor at = { (void *)(long)ctx->data, (void *)(long)ctx->data_end };
	__be16 protocol;

	p->len = frame_len(ctx);
	protocol = parse_ethernet(&at, p);
	p->is_ipv6 = protocol == bpf_htons(ETH_P_IPV6);
	return (p->is_ipv6 ? parse_ipv6(&at, p) :
			     protocol == bpf_htons(ETH_P_IP) && parse_ipv4(&at, p)) &&
	       parse_udp(&at, p) && parse_mimd(&at, p);
}

static __always_inline bool is_ipv4_of(__be32 seen, const __be32 *known)
{
	return seen == known[3] && known[2] == IPV4_MAPPED && !known[1] && !known[0];
}

static __always_inline bool is_ipv6_of(const struct in6_addr *seen, const __be32 *known)
{
	const __be32 *words = seen->in6_u.u6_addr32;

	return words[3] == known[3] && words[2] == known[2] && words[1] == known[1] &&
	       words[0] == known[0];
}

static __always_inline bool is_between(const struct packet *p, const struct mimd_ends *ends)
{
	if (p->udp->source != ends->peer_port || p->udp->dest != ends->local_port)
		return false;
	if (p->is_ipv6)
		return is_ipv6_of(&p->ipv6->saddr, ends->peer) &&
		       is_ipv6_of(&p->ipv6->daddr, ends->local);
	return is_ipv4_of(p->ipv4->saddr, ends->peer) && is_ipv4_of(p->ipv4->daddr, ends->local);
}

/* Whether the packet travels between the ends that shook hands, and knows their token. */
static __always_inline bool belongs_to(const struct packet *p, const struct mimd_ends *ends)
{
	return p->mimd->token && p->mimd->token == ends->token && is_between(p, ends);
}

/* Positive where round `a` is after round `b`. Round numbers wrap (RFC 1982). */
static __always_inline __s16 rounds_after(__u16 a, __u16 b)
{
	return (__s16)(a - b);
}

#endif
