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
#define MIMD_MARK 0xd3
#define MIMD_ECHO 0xd4
#define MIMD_ECHOED 0xd5
#define MIMD_ORDER 0xd6
#define MIMD_LOAD 0xd7
#define MIMD_HELLO 0xe0
#define MIMD_CHALLENGE 0xe1
#define MIMD_OPEN 0xe2
#define MIMD_ACCEPT 0xe3
#define MIMD_CLOSE 0xe4
#define MIMD_REFUSE 0xe5

/* Why a reflector refuses. */
#define MIMD_BAD_VERSION 1
#define MIMD_FULL 2
#define MIMD_BAD_KEY 3
#define MIMD_NOT_ALLOWED 4
#define MIMD_UNLIMITED_SENDER 5
#define MIMD_REPLAYED 6
#define MIMD_NO_REVERSE 7

/* In a grant, in the reason's place: what its count of drops is worth, if not all. */
#define MIMD_GUEST_DROPS 1
#define MIMD_UNKNOWN_DROPS 2

/* What the end that sends a handshake message can do. */
#define MIMD_KEEPS_LIMITS 1
#define MIMD_ECHOES 2
#define MIMD_WANTS_LOAD 4
#define MIMD_SENDS 8
/* In a request: its run has a common start with others. */
#define MIMD_PART 16
/* In a grant: another run had load here in the time asked about; this flow's load passes a shaper by. */
#define MIMD_MET_OTHER_RUN 32
#define MIMD_BYPASSES_SHAPER 64
/* In a grant: it counts each datagram of a train that reaches it uncut. */
#define MIMD_COUNTS_TRAINS 128

/* An order's flags. */
#define MIMD_EVENLY 1
#define MIMD_HOLDS 2
#define MIMD_MIX 4
#define MIMD_POLLS 8
#define MIMD_LOSING 16

/* The kinds of our STAMP packets, in the error estimate's multiplier, which a reply repeats. */
#define MIMD_STAMP_DATA 1
#define MIMD_STAMP_POLL 2
#define MIMD_STAMP_HELLO 3
#define MIMD_STAMP_SIZE 4
#define MIMD_STAMP_ECHO 5

#define MIMD_ID_MASK 0xffffff

/* Data, polls, acks and echoes. At 18 bytes it fills a 64-byte IPv4 frame. */
struct mimd_header {
	__be32 kind_id; /* the kind, then 24 bits that index the receiver's map */
	__be32 token;
	__be16 round;
	__be32 count; /* acks: packets of all earlier rounds, modulo 2^32 */
	__be32 clock; /* acks: when the round began, in microseconds modulo 2^32 */
} __attribute__((packed));

/* What a reflector sends on orders: load, and marks, which are not counted. As long as a mimd_header. */
struct mimd_load {
	__be32 kind_id;
	__be16 token; /* the lower half of the flow's */
	__be16 began; /* when the round began, in units of 64 microseconds modulo 2^16 */
	__be16 round;
	__be32 shortfall_sent; /* a byte of shortfall, then packets of all earlier rounds, modulo 2^24 */
	__be32 proof; /* orders repeat it, to show that this arrived */
} __attribute__((packed));

/* What one flow is to carry in one round. */
struct mimd_order {
	__be32 kind_id;
	__be32 token;
	__be32 sequence; /* rises with each order, and never wraps */
	__be16 round;
	__be16 frame_size; /* with the FCS; the smallest of a mix */
	__be32 packets;
	__be32 micros; /* the round's length */
	__be32 proof;
	__u8 flags;
	__u8 dscp;
	__u8 spacer; /* a padded mark of so many 256ths of a frame, or zero */
	__u8 train; /* the most packets in one train; zero is one */
};

/* Every handshake message has this one size, so no reply is larger than its request. */
struct mimd_handshake {
	__u8 kind;
	__u8 version;
	__u8 reason; /* refusals */
	__u8 features;
	__be32 magic;
	__u8 nonce[8]; /* the sender's, echoed */
	__be32 flow; /* the sender's map index, echoed */
	__be32 stamp; /* the sender's clock, echoed */
	__be32 slot; /* the reflector's map index */
	__be32 token;
	__u8 cookie[16]; /* grants: PAUSE frames, and packets over three allowances, 4 bytes each */
	__be32 drops; /* grants: packets that the reflector's interface has dropped, modulo 2^32;
			 OPEN: for how many milliseconds to look back for other runs */
	__be32 max_pps; /* grants: the most for all flows of one run together, or zero */
	__be32 max_kbit; /* the same in kbit/s */
	__be32 instance; /* grants: random for each start of a reflector; requests: names the run */
};

/* How a STAMP test packet begins (RFC 8762, 4.2.1). A reply repeats it, further on. */
struct mimd_stamp {
	__be32 sequence;
	__be32 seconds;
	__be16 token; /* this and the round fill the timestamp's fraction */
	__be16 round;
	__u8 scale;
	__u8 kind;
} __attribute__((packed));

/* RFC 8762, 4.3.1. Some TWAMP-light reflectors end here, others after the TTL, and STAMP six bytes later. */
struct mimd_stamp_reply {
	__u8 reflectors_own[24];
	struct mimd_stamp sent;
} __attribute__((packed));

/* The two ends of a flow, seen from the host that holds them. IPv4 is mapped into IPv6. */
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

/* The count of a reverse flow's load: two cache lines. Words carry their round, as in mimd_acked. */
struct mimd_arrived {
	struct mimd_ends ends;
	__u64 round_count; /* packets received of all earlier rounds */
	__u64 round_clock; /* when the round's first packet arrived */
	__u64 round_sent; /* its shortfall_sent */
	__u64 round_began;
	__u32 total;
	__u32 proof;
	__u64 reserved[6];
};

/* The sender's own count of a STAMP flow's replies, found by its ends. */
struct mimd_tally {
	__u32 flow;
	__u32 total;
};

#endif
