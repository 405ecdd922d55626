use etherparse::{NetHeaders, PacketHeaders, TransportHeader};

use super::*;

pub fn route() -> Route {
    let ends = Ends {
        local: "198.18.0.1:40000".parse().unwrap(),
        peer: "198.19.0.2:7862".parse().unwrap(),
    };
    let grant = Grant { slot: 2, token: 0xfeed_f00d };
    Route {
        source: [2, 0, 0, 0, 0, 1],
        next_hop: [2, 0, 0, 0, 0, 2],
        ends,
        grant,
        style: Style::default(),
    }
}

/// Both IP versions, with a tag and without.
pub fn routes(proto: Proto) -> impl Iterator<Item = Route> {
    let ipv6 = Ends {
        local: "[2001:db8::1]:40000".parse().unwrap(),
        peer: "[2001:db8:1::2]:7862".parse().unwrap(),
    };
    [route().ends, ipv6].into_iter().flat_map(move |ends| {
        [None, Some(100)].map(|vlan| Route {
            ends,
            style: Style { vlan, dscp: 46, proto, hops: None },
            ..route()
        })
    })
}

/// Checks both checksums and all lengths, and returns the UDP payload.
pub fn assert_checksums(bytes: &[u8]) -> &[u8] {
    let packet = PacketHeaders::from_ethernet_slice(bytes).unwrap();
    let Some(TransportHeader::Udp(udp)) = packet.transport else { panic!("not UDP") };
    let payload = packet.payload.slice();
    let checksum = match packet.net.unwrap() {
        NetHeaders::Ipv4(ip, _) => {
            assert_eq!(ip.header_checksum, ip.calc_header_checksum());
            udp.calc_checksum_ipv4(&ip, payload)
        }
        NetHeaders::Ipv6(ip, _) => udp.calc_checksum_ipv6(&ip, payload),
        _ => panic!("not IP"),
    };
    assert_eq!((udp.checksum, usize::from(udp.length)), (checksum.unwrap(), 8 + payload.len()));
    assert_eq!(payload.as_ptr_range().end, bytes.as_ptr_range().end);
    payload
}

#[test]
fn checksums_hold_in_every_round() {
    for size in [64, 65, 1518] {
        let frame = <Frame>::data(&route(), FrameSize::try_from(size).unwrap());
        assert_eq!(u32::from(frame.len), size - 4);
        for round in 0..=u16::MAX {
            assert_checksums(&frame.for_round(round).whole());
        }
    }
}

#[test]
fn checksums_hold_for_every_kind_of_frame_and_every_packet_of_a_mix() {
    for route in routes(Proto::Mimd).chain(routes(Proto::Stamp)) {
        let Style { vlan, proto, .. } = route.style;
        let mix = FrameSize::IMIX.at_least(smallest(route.ends.peer.ip(), proto)).unwrap();
        let (data, cycle) = (Frame::<WIDE>::data(&route, mix), mix.cycle().unwrap());
        for nth in (0..3000).map(|step: u32| step.wrapping_mul(0x9e37_79b9)) {
            let bytes = data.for_round(nth as u16).nth(nth, Some(&cycle)).whole();
            assert_eq!(
                bytes.len(),
                usize::from(cycle[nth as usize % 12]) + vlan.map_or(0, |_| TAG_LEN)
            );
            assert_eq!(assert_checksums(&bytes)[..4] == nth.to_be_bytes(), proto == Proto::Stamp);
        }
        for share in [0.0, 0.3, 0.99] {
            assert_checksums(&Frame::<WIDE>::poll(&route).spacer(mix, share).whole());
        }
        assert_checksums(&Frame::<WIDE>::data(&route, FrameSize::around(9000)).whole());
    }
}

#[test]
fn a_stamp_packet_has_the_highest_ttl_and_its_padding_is_a_tlv() {
    for route in routes(Proto::Stamp) {
        let bytes = Frame::<WIDE>::data(&route, FrameSize::around(1000)).whole();
        let ttl = match PacketHeaders::from_ethernet_slice(&bytes).unwrap().net.unwrap() {
            NetHeaders::Ipv4(ip, _) => ip.time_to_live,
            NetHeaders::Ipv6(ip, _) => ip.hop_limit,
            _ => panic!("not IP"),
        };
        let payload = assert_checksums(&bytes);
        let [high, low] = (payload.len() as u16 - 48).to_be_bytes();
        assert_eq!((ttl, &payload[44..48]), (255, &[0x80, 1, high, low][..]));
    }
}

#[test]
fn a_stamp_reply_may_end_after_what_it_repeats() {
    let marks = stamp::Marks { kind: MIMD_STAMP_DATA, sequence: 7, fraction: [1, 2] };
    let reply = [&[0; 24], &marks.request()[..14]].concat();
    assert_eq!([38, 37].map(|len| stamp::Marks::of_reply(&reply[..len])), [Some(marks), None]);
}

#[test]
fn a_frame_that_is_to_expire_differs_in_its_ttl_alone() {
    for route in routes(Proto::Mimd) {
        let mut frame = Frame::<WIDE>::data(&route, FrameSize::default());
        let payload = assert_checksums(&frame.whole()).to_vec();
        frame.expire_at(3);
        let bytes = frame.whole();
        let ttl = match PacketHeaders::from_ethernet_slice(&bytes).unwrap().net.unwrap() {
            NetHeaders::Ipv4(ip, _) => ip.time_to_live,
            NetHeaders::Ipv6(ip, _) => ip.hop_limit,
            _ => panic!("not IP"),
        };
        assert_eq!((ttl, assert_checksums(&bytes)), (3, &payload[..]));
    }
}

#[test]
fn the_payload_is_that_of_the_wire_format_document() {
    assert_eq!(
        <Frame>::poll(&route()).for_round(0x1234).whole()[42..],
        *b"\xd2\0\0\x02\xfe\xed\xf0\x0d\x12\x34\0\0\0\0\0\0\0\0"
    );
}
