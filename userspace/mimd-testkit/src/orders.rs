//! What must hold of orders and of reverse load for any input. A property test and a fuzz target share it.

use std::time::Duration;

use mimd_xdp::internals::{
    Admission, Body, Ends, Grant, Key, LoadHeader, Message, Metrics, Order, Policy, Route, Stream,
    Tallies, seal, sign,
};

/// An order, then one byte for the 40ths of a second since the last, and one for what the asker knows.
const STEP: usize = 34;
const KNOWS_GRANT: u8 = 1;
const KNOWS_KEY: u8 = 2;
const RECEIVES: u8 = 4;
const IS_IPV6: u8 = 8;

/// Opens a reverse flow, as its rightful asker.
fn open(admission: &mut Admission<&Tallies>, ends: Ends, key: &Key) -> Grant {
    let hello = [b"\xe0\x01\0\x05MIMD".as_slice(), &[0; 56]].concat();
    let mut ask = |body: Body| {
        let request = seal(&Message { body, ..Message::decode(&hello).unwrap() }, Some(key));
        Message::decode(
            &admission.answer(ends, &request, Duration::ZERO, |_| Default::default()).unwrap(),
        )
        .unwrap()
        .body
    };
    let Body::Challenge(cookie) = ask(Body::Hello) else { panic!("no challenge") };
    let Body::Accept(grant) = ask(Body::Open(cookie)) else { panic!("no grant") };
    grant
}

/// Takes `bytes` as orders on an open flow. One without the key or the grant does nothing, and nor does one
/// that comes again. Load needs a proof that was received lately, ends within a second, and is framed as
/// ordered. All else draws less than the order. What is understood reads back.
pub fn orders(bytes: &[u8]) {
    if let Some(header) = LoadHeader::decode(bytes) {
        assert_eq!(header.encode(), bytes[..18]);
        let told = header.departure.shortfall();
        assert!((0.0..=1.0).contains(&(told.shed + told.stalled)));
    }
    let ends = match bytes.get(STEP - 1).is_some_and(|knows| knows & IS_IPV6 != 0) {
        true => ["[2001:db8:13::2]:7862", "[2001:db8:12::2]:40000"],
        false => ["198.19.0.2:7862", "198.18.0.2:40000"],
    };
    let ends = Ends { local: ends[0].parse().unwrap(), peer: ends[1].parse().unwrap() };
    let (key, tallies) = (Key::new(b"a key that the input lacks"), Tallies::new(2));
    let policy = Policy {
        key: Some(key.clone()),
        allowed: Vec::new(),
        most_flows: 2,
        max_rate: None,
        sends: true,
        classes: Vec::new(),
        metrics: Metrics::new().unwrap(),
    };
    let mut admission = Admission::new(&tallies, policy).unwrap();
    let grant = open(&mut admission, ends, &key);
    let route = Route { source: [2; 6], next_hop: [4; 6], ends, grant, style: Default::default() };
    let (mut now, mut stream) = (Duration::ZERO, Stream::default());
    let (mut proof, mut proved_at) = (None, None);
    for step in bytes.as_chunks::<STEP>().0 {
        let [.., pause, knows] = *step;
        now += Duration::from_millis(25) * pause.into();
        assert_eq!(admission.judge_order(ends, step, now), None);
        let Some(mut order) = Order::decode(step) else { continue };
        assert_eq!(Order::decode(&order.encode()), Some(order));
        order.grant = if knows & KNOWS_GRANT != 0 { grant } else { order.grant };
        if let Some(proof) = proof.filter(|_| knows & RECEIVES != 0) {
            (order.proof, proved_at) = (proof, Some(now));
        }
        let datagram = sign(&order.encode(), Some(&key).filter(|_| knows & KNOWS_KEY != 0));
        let Some(duty) = admission.judge_order(ends, &datagram, now) else { continue };
        assert_eq!(knows & (KNOWS_GRANT | KNOWS_KEY), KNOWS_GRANT | KNOWS_KEY);
        assert_eq!(admission.judge_order(ends, &datagram, now), None);
        proof = Some(duty.proof);

        let time = now.as_secs_f64();
        let mark = stream.begin(&duty, &route, time);
        assert_eq!(stream.due(time + 1.000_001, time + 60.0), 0.0);
        if stream.due(time, time + 1.0) > 0.0 {
            assert!(proved_at.is_some_and(|proved_at| now - proved_at < Duration::from_secs(3)));
            let frame = stream.data.nth(0, order.size.cycle().as_ref());
            assert!(frame.whole().len() <= order.size.without_fcs());
            assert_eq!(LoadHeader::decode(frame.udp_payload().0).unwrap().round, order.round);
        } else {
            assert!(mark.is_none_or(|mark| mark.udp_payload().1 < order.encode().len()));
        }
    }
}
