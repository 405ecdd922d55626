/* SPDX-License-Identifier: MIT OR Apache-2.0 OR GPL-2.0-only */
/*
 * The wire and map layouts. The Rust side generates its types from this file.
 * docs/wire-format.md describes the exchange.
 */
#ifndef MIMD_WIRE_H
#define MIMD_WIRE_H

#include <linux/types.h>

#define MIMD_VERSION 1
#define MIMD_MAGIC 0x4d494d44 /* "MIMD" */

/* The first byte of every UDP payload. Requests are even, replies odd, and no reply is answered. */
#define MIMD_DATA 0xd0
#define MIMD_ACK 0xd1
#define MIMD_POLL 0xd2
#define MIMD_HELLO 0xe0
#define MIMD_CHALLENGE 0xe1
#define MIMD_OPEN 0xe2
#define MIMD_ACCEPT 0xe3
#define MIMD_CLOSE 0xe4
#define MIMD_REFUSE 0xe5

/* Why a reflector refuses. */
#define MIMD_BAD_VERSION 1
#define MIMD_FULL 2

#define MIMD_ID_MASK 0xffffff

/* Data, polls and acks. At 18 bytes it fills a 64-byte IPv4 frame. */
struct mimd_header {
	__be32 kind_id; /* the kind, then 24 bits that index the receiver's map */
	__be32 token;
	__be16 round;
	__be32 count; /* acks: packets of all earlier rounds, modulo 2^32 */
	__be32 clock; /* acks: when the round began, in microseconds modulo 2^32 */
} __attribute__((packed));

/* Every handshake message has this one size, so no reply is larger than its request. */
struct mimd_handshake {
	__u8 kind;
	__u8 version;
	__u8 reason; /* refusals */
	__u8 reserved0;
	__be32 magic;
	__u8 nonce[8]; /* the sender's, echoed */
	__be32 flow; /* the sender's map index, echoed */
	__be32 stamp; /* the sender's clock, echoed */
	__be32 slot; /* the reflector's map index */
	__be32 token;
	__u8 cookie[16];
	__be32 drops; /* replies: packets that the reflector's interface has dropped, modulo 2^32 */
	__u8 reserved1[12];
};

/* The two ends of a flow, seen from the host that holds them. IPv4 fills the first word. */
struct mimd_ends {
	__be32 peer[4];
	__be32 local[4];
	__be16 peer_port;
	__be16 local_port;
	__be32 token; /* zero while unused; user space writes it last */
};

/* A reflector's state for one flow: one cache line. */
struct mimd_slot {
	struct mimd_ends ends;
	__u32 flow; /* the sender's map index */
	__u32 total; /* data packets received */
	__u32 earlier; /* those of them from rounds before `round` */
	__u32 clock; /* when `round` began */
	__u16 round; /* the latest round seen */
	__u16 reserved[3];
};

/*
 * A sender's latest ack for one flow: one cache line. Each word carries the ack's round in its
 * upper half, so a reader without a lock can tell whether the two belong together.
 */
struct mimd_acked {
	struct mimd_ends ends;
	__u64 round_count;
	__u64 round_clock;
	__u64 acks;
};

#endif
