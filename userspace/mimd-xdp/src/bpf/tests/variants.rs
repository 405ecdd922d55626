//! Tags, IPv6, jumbo frames, echoes and STAMP, and the socket reflector's likeness to the program.

use mimd_core::{target::Proto, units::FrameSize};
use mimd_testkit::{Capture, is_root_or_skips};

use super::*;
use crate::{
    reflector::Tallies,
    wire::{
        frame::{Route, WIDE, tests::routes},
        layout::{MIMD_ECHO, mimd_header},
    },
};

fn reversed(route: &Route) -> Ends {
    Ends { local: route.ends.peer, peer: route.ends.local }
}

fn reflector_of(route: &Route, vlan: Option<u16>, mtu: usize) -> Slots {
    let mut slots = Slots::load_for(4, vlan, mtu > 1500).unwrap();
    slots.open(route.grant, reversed(route), FLOW as u32);
    slots
}

#[test]
fn every_kind_of_frame_is_acked_in_kind_and_tshark_finds_both_valid() {
    if !is_root_or_skips() {
        return;
    }
    let (mut frames, mut expected) = (Vec::new(), Vec::new());
    for (route, mtu) in routes(Proto::Mimd).flat_map(|route| [(route, 1500), (route, 9000)]) {
        let (slots, counter) =
            (reflector_of(&route, None, mtu), AckCounter::load_for([4, 0, 0], mtu > 1500).unwrap());
        counter.expect(FLOW, route.ends, route.grant.token);
        let data =
            |round| Frame::<WIDE>::data(&route, FrameSize::around(mtu)).for_round(round).whole();
        run(&slots.0, &data(1));
        let (action, ack) = run(&slots.0, &data(2));
        assert_eq!((action, run(&counter.0, &ack).0), (TX, DROP));
        assert_eq!(counter.latest(FLOW).map(|ack| (ack.round, ack.count)), Some((2, 1)));

        let (tag, id) = route.style.vlan.map_or((0, String::new()), |id| (4, id.to_string()));
        let ack_len = if route.ends.peer.is_ipv6() { 80 } else { 60 };
        expected.extend([mtu + 14, ack_len].map(|len| format!("{}\t{id}", len + tag)));
        frames.extend([data(2), ack]);
    }
    assert_eq!(Capture::of_frames(&frames, &["vlan.id"]), expected);
}

#[test]
fn an_ack_gets_back_the_tag_that_the_nic_stripped() {
    if !is_root_or_skips() {
        return;
    }
    for route in routes(Proto::Mimd) {
        let slots = reflector_of(&route, Some(100), 1500);
        let (action, ack) = run(&slots.0, &Frame::<WIDE>::poll(&route).for_round(1).whole());
        assert_eq!(
            (action, &ack[..16]),
            (TX, &*[&route.source[..], &route.next_hop, &[0x81, 0, 0, 100]].concat())
        );
        assert_eq!(assert_checksums(&ack)[0], 0xd1);
    }
}

#[test]
fn an_ipv6_packet_of_other_ends_or_with_an_extension_header_is_passed() {
    if !is_root_or_skips() {
        return;
    }
    let route = routes(Proto::Mimd).nth(2).unwrap();
    let (slots, poll) =
        (reflector_of(&route, None, 1500), Frame::<WIDE>::poll(&route).for_round(1).whole());
    // The length, the next header, and every byte of the addresses and ports.
    for at in [18, 20].into_iter().chain(22..58) {
        let mut packet = poll.clone();
        packet[at] ^= 0x11;
        assert_eq!(run(&slots.0, &packet), (PASS, packet), "byte {at}");
    }
}

#[test]
fn stamp_replies_are_counted_by_round_and_other_packets_are_passed() {
    if !is_root_or_skips() {
        return;
    }
    for mut route in routes(Proto::Stamp) {
        route.grant.token = 0xf00d;
        let counter = AckCounter::load_for([4, 1, 0], false).unwrap();
        counter.expect_stamp(FLOW, route.ends, route.grant.token).unwrap();
        let back = Route { ends: reversed(&route), ..route };
        let (data, poll) =
            (Frame::<WIDE>::data(&back, Default::default()), Frame::<WIDE>::poll(&back));
        // RFC 8762 repeats the request's first 14 bytes at byte 24.
        let reply = |frame: &Frame<WIDE>, round: u16| {
            let mut bytes = frame.for_round(round).whole();
            let payload = bytes.len() - assert_checksums(&bytes).len();
            bytes.copy_within(payload..payload + 14, payload + 24);
            bytes
        };
        for (frame, round) in [(&data, 1), (&data, 1), (&poll, 2), (&data, 1), (&data, 3)] {
            assert_eq!(run(&counter.0, &reply(frame, round)).0, DROP);
        }
        let mut other_token = back;
        other_token.grant.token = 1;
        for stranger in [
            data.for_round(4).whole(),
            reply(&Frame::poll(&other_token), 4),
            reply(&Frame::poll(&route), 4),
        ] {
            assert_eq!(run(&counter.0, &stranger).0, PASS);
        }
        assert_eq!(
            (counter.latest(FLOW).map(|ack| (ack.round, ack.count)), counter.acks(FLOW)),
            (Some((3, 3)), 5)
        );
    }
}

#[test]
fn sockets_answer_as_the_program_does() {
    let Some(slots) = reflector() else { return };
    let (tallies, ends) = (Tallies::new(4), reversed(&route()));
    (&mut &tallies).open(route().grant, ends, FLOW as u32);
    let mut echo = poll(7);
    echo[42] = MIMD_ECHO as u8;
    echo[52..].copy_from_slice(b"12345678");
    let rounds = [1, 2, 1, 30_000, 60_000, 5, 60_000, 6];
    let packets = rounds
        .into_iter()
        .flat_map(|round| std::iter::repeat_n(data(round), 300).chain([poll(round), echo.clone()]));
    let but_clock = |header: mimd_header| bytemuck::bytes_of(&header)[..14].to_vec();
    for packet in packets {
        let (action, out) = run(&slots.0, &packet);
        let from_program = mimd_header::read(&out[42..]).filter(|_| action == TX);
        assert_eq!(
            tallies.answer(ends, &packet[42..], 1).map(but_clock),
            from_program.map(but_clock)
        );
    }
    assert_eq!(run(&slots.0, &echo).1[42..], *b"\xd5\0\0\x01\xfe\xed\xf0\x0d\0\x0712345678");
}
