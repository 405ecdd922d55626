/* SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only */
/* The parser that both programs share. Whatever it does not recognise goes to the stack. */
#ifndef MIMD_PARSE_H
#define MIMD_PARSE_H

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "wire.h"

#define IP_MORE_FRAGMENTS_OR_OFFSET 0x3fff
#define MIMD_UDP_LEN (sizeof(struct udphdr) + sizeof(struct mimd_header))

struct cursor {
	void *next;
	void *end;
};

struct packet {
	struct ethhdr *eth;
	struct iphdr *ip;
	struct udphdr *udp;
	struct mimd_header *mimd;
	__u32 len;
	__u32 id;
	__u8 kind;
};

static __always_inline void *take(struct cursor *at, __u32 bytes)
{
	void *header = at->next;

	if (header + bytes > at->end)
		return NULL;
	at->next += bytes;
	return header;
}

static __always_inline bool parse_ethernet(struct cursor *at, struct packet *p)
{
	p->eth = take(at, sizeof(*p->eth));
	return p->eth && p->eth->h_proto == bpf_htons(ETH_P_IP);
}

/* Accepts a whole, unfragmented UDP datagram with no IP options. */
static __always_inline bool parse_ipv4(struct cursor *at, struct packet *p)
{
	p->ip = take(at, sizeof(*p->ip));
	return p->ip && p->ip->version == 4 && p->ip->ihl == 5 &&
	       p->ip->protocol == IPPROTO_UDP &&
	       !(p->ip->frag_off & bpf_htons(IP_MORE_FRAGMENTS_OR_OFFSET)) &&
	       bpf_ntohs(p->ip->tot_len) + sizeof(*p->eth) <= p->len;
}

static __always_inline bool parse_udp(struct cursor *at, struct packet *p)
{
	p->udp = take(at, sizeof(*p->udp));
	return p->udp && bpf_ntohs(p->udp->len) >= MIMD_UDP_LEN &&
	       bpf_ntohs(p->udp->len) + sizeof(*p->ip) <= bpf_ntohs(p->ip->tot_len);
}

static __always_inline bool parse_mimd(struct cursor *at, struct packet *p)
{
	p->mimd = take(at, sizeof(*p->mimd));
	if (!p->mimd)
		return false;
	p->kind = bpf_ntohl(p->mimd->kind_id) >> 24;
	p->id = bpf_ntohl(p->mimd->kind_id) & MIMD_ID_MASK;
	return true;
}

static __always_inline bool parse(const struct xdp_md *ctx, struct packet *p)
{
	struct cursor at = { (void *)(long)ctx->data, (void *)(long)ctx->data_end };

	p->len = at.end - at.next;
	return parse_ethernet(&at, p) && parse_ipv4(&at, p) && parse_udp(&at, p) &&
	       parse_mimd(&at, p);
}

/* Whether the packet travels between the ends that shook hands, and knows their token. */
static __always_inline bool belongs_to(const struct packet *p, const struct mimd_ends *ends)
{
	return p->mimd->token && p->mimd->token == ends->token &&
	       p->ip->saddr == ends->peer[0] && p->ip->daddr == ends->local[0] &&
	       p->udp->source == ends->peer_port && p->udp->dest == ends->local_port;
}

/* Positive where round `a` is after round `b`. Round numbers wrap (RFC 1982). */
static __always_inline __s16 rounds_after(__u16 a, __u16 b)
{
	return (__s16)(a - b);
}

#endif
