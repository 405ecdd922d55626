//! Both programs, packet by packet, through `BPF_PROG_TEST_RUN`.

use aya::programs::{TestRun, TestRunOptions};
use etherparse::PacketBuilder;

mod variants;

use super::*;
use crate::wire::{
    Counters, Ends, RawAck,
    frame::{
        Frame, REVERSE,
        tests::{assert_checksums, route},
    },
    layout::mimd_slot,
    reverse::{Arrival, LoadHeader, RawDeparture},
};

const DROP: u32 = 1;
const PASS: u32 = 2;
const TX: u32 = 3;
const FLOW: usize = 1;

fn run<T: FlowEntry>(program: &Program<T>, packet: &[u8]) -> (u32, Vec<u8>) {
    let mut out = vec![0; 16384];
    let options =
        TestRunOptions { data_in: Some(packet), data_out: Some(&mut out), ..Default::default() };
    let result = program.xdp().unwrap().test_run(options).unwrap();
    out.truncate(result.data_size_out as usize);
    (result.return_value, out)
}

fn reflector() -> Option<Slots> {
    let mut slots = mimd_testkit::is_root_or_skips().then(|| Slots::load(4).unwrap())?;
    let Ends { local, peer } = route().ends;
    slots.open(route().grant, Ends { local: peer, peer: local }, FLOW as u32);
    Some(slots)
}

fn counter() -> Option<AckCounter> {
    let counter = mimd_testkit::is_root_or_skips().then(|| AckCounter::load(4).unwrap())?;
    counter.expect(FLOW, route().ends, route().grant.token);
    Some(counter)
}

fn data(round: u16) -> Vec<u8> {
    <Frame>::data(&route(), Default::default()).for_round(round).whole()
}

fn poll(round: u16) -> Vec<u8> {
    <Frame>::poll(&route()).for_round(round).whole()
}

/// Built from the wire format document, with none of the product's code.
fn ack(round: u16, count: u32, clock: u32) -> Vec<u8> {
    let payload = [
        &[0xd1, 0, 0, FLOW as u8][..],
        &route().grant.token.to_be_bytes(),
        &round.to_be_bytes(),
        &count.to_be_bytes(),
        &clock.to_be_bytes(),
    ];
    let mut packet = Vec::new();
    PacketBuilder::ethernet2(route().next_hop, route().source)
        .ipv4([198, 19, 0, 2], [198, 18, 0, 1], 64)
        .udp(7862, 40000)
        .write(&mut packet, &payload.concat())
        .unwrap();
    packet
}

/// The round and count of the ack that a packet causes.
fn reflect(slots: &Slots, packet: &[u8]) -> Option<(u16, u32)> {
    let (action, out) = run(&slots.0, packet);
    assert!([DROP, TX].contains(&action));
    (action == TX).then(|| {
        assert_checksums(&out);
        (
            u16::from_be_bytes([out[50], out[51]]),
            u32::from_be_bytes(out[52..56].try_into().unwrap()),
        )
    })
}

/// Copies of a valid packet that differ from it in one way, and are none of ours.
fn strangers(valid: &[u8]) -> Vec<(String, Vec<u8>)> {
    let changes: [(&str, usize, &[u8]); 19] = [
        ("ARP", 12, &[0x08, 0x06]),
        ("IPv6", 12, &[0x86, 0xdd]),
        ("VLAN tag", 12, &[0x81, 0x00]),
        ("IP version", 14, &[0x65]),
        ("IP options", 14, &[0x46]),
        ("IP length too short", 16, &[0, 45]),
        ("first fragment", 20, &[0x20, 0]),
        ("later fragment", 20, &[0, 1]),
        ("TCP", 23, &[6]),
        ("source address", 29, &[99]),
        ("destination address", 33, &[99]),
        ("source port", 34, &[0, 53]),
        ("destination port", 36, &[0, 53]),
        ("UDP length too short", 38, &[0, 25]),
        ("UDP length too long", 38, &[0xff, 0]),
        ("handshake", 42, &[0xe0]),
        ("index past the map", 43, &[0xff]),
        ("wrong token", 49, &[0]),
        ("unused entry, zero token", 45, &[0, 0, 0, 0, 0]),
    ];
    let changed = changes.map(|(name, at, new)| {
        let mut packet = valid.to_vec();
        packet[at..][..new.len()].copy_from_slice(new);
        (name.to_owned(), packet)
    });
    let cuts = (14..60).chain([valid.len() - 1]);
    cuts.map(|len| (format!("cut to {len}"), valid[..len].to_vec())).chain(changed).collect()
}

#[test]
fn the_reflector_passes_strangers_untouched_and_uncounted() {
    let Some(slots) = reflector() else { return };
    let mut packets = strangers(&data(1));
    packets.push(("an ack".into(), [&data(1)[..42], &[0xd1], &data(1)[43..]].concat()));
    for (name, packet) in packets {
        assert_eq!(run(&slots.0, &packet), (PASS, packet), "{name}");
    }
    assert_eq!(reflect(&slots, &poll(2)), Some((2, 0)));
}

#[test]
fn an_ack_is_a_whole_small_frame_back_to_the_sender() {
    let Some(slots) = reflector() else { return };
    run(&slots.0, &data(1));
    let (action, out) = run(&slots.0, &data(2));
    let clock = u32::from_be_bytes(out[56..60].try_into().unwrap());
    assert_eq!((action, out), (TX, ack(2, 1, clock)));

    std::thread::sleep(std::time::Duration::from_millis(20));
    let later = u32::from_be_bytes(run(&slots.0, &poll(3)).1[56..60].try_into().unwrap());
    assert!((20_000..20_000_000).contains(&later.wrapping_sub(clock)), "it counts microseconds");
}

#[test]
fn acks_are_rare_and_repeat_the_earlier_rounds_total() {
    let Some(slots) = reflector() else { return };
    for (round, total) in [(1, 0), (2, 300), (7, 600)] {
        let acked = |nth| Some((nth, reflect(&slots, &data(round))?));
        let acks: Vec<_> = (1..=300).filter_map(acked).collect();
        assert_eq!(acks, [1, 16, 256].map(|nth| (nth, (round, total))));
    }
}

#[test]
fn late_and_reordered_packets_count_to_earlier_rounds() {
    let Some(slots) = reflector() else { return };
    let acks = [data(1), data(2), data(1), poll(1), poll(2), data(2), poll(3)]
        .map(|p| reflect(&slots, &p));
    assert_eq!(acks, [Some((1, 0)), Some((2, 1)), None, None, Some((2, 2)), None, Some((3, 4))]);
}

#[test]
fn the_reflectors_rounds_and_counts_wrap() {
    let Some(slots) = reflector() else { return };
    let near = mimd_slot { round: 65534, total: u32::MAX - 1, ..slots.0.flows.read(2) };
    slots.0.flows.write(2, near);
    let acks = [data(65535), data(0), data(65535), poll(1)].map(|p| reflect(&slots, &p));
    assert_eq!(acks, [Some((65535, u32::MAX - 1)), Some((0, u32::MAX)), None, Some((1, 1))]);
}

#[test]
fn a_closed_flow_is_not_answered() {
    let Some(mut slots) = reflector() else { return };
    slots.close(2);
    assert_eq!(run(&slots.0, &data(1)).0, PASS);
}

#[test]
fn the_counter_passes_strangers_untouched_and_uncounted() {
    let Some(counter) = counter() else { return };
    let mut packets = strangers(&ack(1, 5, 5));
    packets.push(("data".into(), data(1)));
    for (name, packet) in packets {
        assert_eq!(run(&counter.0, &packet), (PASS, packet), "{name}");
    }
    assert_eq!((counter.latest(FLOW), counter.acks(FLOW)), (Some(RawAck::default()), 0));
}

#[test]
fn the_counter_keeps_the_newest_figures_through_reordering_and_wraps() {
    let Some(counter) = counter() else { return };
    let steps = [
        ("first", (5, 100, 50), true),
        ("late", (4, 80, 40), false),
        ("a repeat that found more", (5, 102, 50), true),
        ("the repeat before it", (5, 101, 50), false),
        ("a jump", (30000, 1 << 31, 60), true),
        ("near the wrap", (60000, u32::MAX, u32::MAX), true),
        ("a repeat past the count's wrap", (60000, 1, u32::MAX), true),
        ("past the round's wrap", (1, 7, 9), true),
        ("late from before the wrap", (65535, 3, 4), false),
    ];
    let mut expected = None;
    for (name, (round, count, clock_us), is_news) in steps {
        assert_eq!(run(&counter.0, &ack(round, count, clock_us)).0, DROP, "{name}");
        expected = is_news.then_some(RawAck { round, count, clock_us }).or(expected);
        assert_eq!(counter.latest(FLOW), expected, "{name}");
    }
    assert_eq!((counter.acks(FLOW), counter.acks(0)), (9, 0));
}

#[test]
fn reverse_load_is_counted_by_round_with_what_its_first_packet_says() {
    let Some(counter) = counter() else { return };
    let Ends { local, peer } = route().ends;
    counter.expect_load(FLOW, Ends { local: peer, peer: local }, 0x1234_5678);
    let arrives = |is_data, token, round: u16| {
        let departure = RawDeparture::new(100 * u32::from(round), 0.01, Default::default());
        let header =
            LoadHeader { is_data, flow: FLOW as u32, token, round, departure, proof: round.into() };
        run(&counter.0, &Frame::<REVERSE>::poll(&route()).reversed(&header).whole()).0
    };
    assert_eq!(
        [arrives(true, 0x5678, 1), arrives(true, 0x5679, 1), arrives(true, 0x5678, 1)],
        [DROP, PASS, DROP]
    );
    // A mark is not counted, and a late packet counts to the rounds before.
    for (is_data, round) in [(false, 2), (true, 3), (true, 1), (true, 3)] {
        assert_eq!(arrives(is_data, 0x5678, round), DROP);
    }
    let Arrival { ack, departure, proof } = counter.arrival(FLOW).unwrap();
    assert_eq!(
        (ack.round, ack.count, departure.sent(), departure.began, proof),
        (3, 3, 300, 156, 3)
    );
}
