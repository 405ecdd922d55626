//! Finds where traffic control holds ordinary packets to a rate. XDP and AF_XDP pass all of it by.

use std::io;

use mimd_core::result::Shaper;
use netlink_packet_route::{
    RouteNetlinkMessage::{self, GetTrafficClass, GetTrafficFilter},
    tc::{TcHandle, TcMessage},
};

use super::{
    netlink::{Netlink, attribute, number},
    qdisc::{self, Node, Side},
    stack::Devices,
};

// From linux/pkt_sched.h.
const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;
const TCA_CAKE_BASE_RATE64: u16 = 2;
const TCA_FQ_FLOW_MAX_RATE: u16 = 7;
const TCA_NETEM_RATE: u16 = 6;
const TCA_NETEM_RATE64: u16 = 8;
/// A struct stands before its attributes.
const NETEM_QOPT_LEN: usize = 24;
/// Where the rate lies in the first `tc_ratespec` of some parameters, and in the second.
const RATE_AT: [usize; 2] = [8, 20];

/// The tightest shaper on one `side` of the devices `routed`, or with `is_deep` under them too.
pub fn find(routed: &[u32], side: Side, is_deep: bool) -> io::Result<Option<Shaper>> {
    let (devices, qdiscs, netlink) = (Devices::read()?, qdisc::all()?, Netlink::open()?);
    let mut indices = match is_deep {
        true => devices.passed_with(routed.iter().copied()),
        false => routed.iter().copied().collect(),
    };
    let mut found = Vec::new();
    let mut note = |ifindex: u32, kind: &str, bytes: Option<u64>| {
        let iface = devices.0.get(&ifindex).map_or("", |device| &device.name);
        found.push(Shaper::new(iface, kind, bytes.map(|bytes| 8.0 * bytes as f64)));
    };

    let mut is_redirected = false;
    let hooks = qdiscs.iter().filter(|qdisc| qdisc.holds_filters() && qdisc.heads(side));
    for hook in hooks.filter(|hook| indices.contains(&hook.ifindex)) {
        let minor =
            if side == Side::Inbound { TcHandle::MIN_INGRESS } else { TcHandle::MIN_EGRESS };
        let parent = TcHandle { major: u16::MAX, minor };
        for filter in nodes(&netlink, GetTrafficFilter, hook.ifindex, parent)? {
            is_redirected |= has_action(&filter, b"mirred\0");
            if has_action(&filter, b"police\0") {
                note(hook.ifindex, "police", None);
            }
        }
    }
    // What comes in has no queue, unless a filter leads it through an `ifb` device.
    indices.retain(|_| side == Side::Outbound);
    let ifbs = devices.0.iter().filter(|(_, device)| is_redirected && device.kind == "ifb");
    indices.extend(ifbs.map(|(&index, _)| index));

    for Node { ifindex, kind, options, .. } in &qdiscs {
        let wide = |kind| attribute(options, kind)?.first_chunk().copied().map(u64::from_ne_bytes);
        let bytes = match &**kind {
            _ if !indices.contains(ifindex) => continue,
            "tbf" => rate(options, TCA_TBF_PARMS, RATE_AT[0], TCA_TBF_RATE64),
            "htb" => {
                let classes = nodes(&netlink, GetTrafficClass, *ifindex, TcHandle::UNSPEC)?;
                classes.iter().filter(|class| class.kind == "htb").map(htb_rate).min().flatten()
            }
            "cake" if wide(TCA_CAKE_BASE_RATE64) == Some(0) => continue,
            "cake" => wide(TCA_CAKE_BASE_RATE64),
            "fq" => match attribute(options, TCA_FQ_FLOW_MAX_RATE).and_then(number) {
                None | Some(u32::MAX) => continue,
                Some(bytes) => Some(bytes.into()),
            },
            "netem" => {
                let attributes = options.get(NETEM_QOPT_LEN..).unwrap_or_default();
                match rate(attributes, TCA_NETEM_RATE, 0, TCA_NETEM_RATE64) {
                    None | Some(0) => continue,
                    bytes => bytes,
                }
            }
            "cbq" | "cbs" | "hfsc" | "taprio" => None,
            _ => continue,
        };
        note(*ifindex, kind, bytes);
    }
    // One whose rate is unknown may be the tightest.
    Ok(found.into_iter().min_by(|a, b| a.bps.unwrap_or(0.0).total_cmp(&b.bps.unwrap_or(0.0))))
}

fn nodes(
    netlink: &Netlink,
    request: fn(TcMessage) -> RouteNetlinkMessage,
    ifindex: u32,
    parent: TcHandle,
) -> io::Result<Vec<Node>> {
    let mut message = TcMessage::with_index(ifindex as i32);
    message.header.parent = parent;
    Ok(netlink.dump_raw(request(message))?.iter().filter_map(|node| Node::parse(node)).collect())
}

/// Each kind of filter nests its actions under an attribute of its own, but all give their names.
fn has_action(filter: &Node, name: &[u8]) -> bool {
    filter.options.windows(name.len()).any(|bytes| bytes == name)
}

/// A class may borrow up to its ceiling, unless it is at the top.
fn htb_rate(class: &Node) -> Option<u64> {
    match class.parent {
        TcHandle::ROOT => rate(&class.options, TCA_HTB_PARMS, RATE_AT[0], TCA_HTB_RATE64),
        _ => rate(&class.options, TCA_HTB_PARMS, RATE_AT[1], TCA_HTB_CEIL64),
    }
}

/// In bytes a second: `at` that place in the attribute `parameters` or, past 32 bits, in `wide`.
fn rate(options: &[u8], parameters: u16, at: usize, wide: u16) -> Option<u64> {
    let wide = attribute(options, wide).and_then(<[u8]>::first_chunk).copied();
    let narrow = || number(attribute(options, parameters)?.get(at..)?).map(u64::from);
    wide.map(u64::from_ne_bytes).or_else(narrow)
}
