//! This host's own port, or a shaper on it, as a link. A full one holds load back, just as a slow CPU does, so it is
//! known by its rate: the most that the run delivered is the speed that the driver or the shaper states.

use std::ops::Range;

use super::Observed;
use crate::{
    evidence::{ChartedLink, LinkKind, MapGap, OwnLimit, OwnPort, SENDER_SHARE},
    packing::Constraint,
    result::{SenderInfo, Transport},
    units::FrameSize,
};

/// A port is full if it has carried this share of its rate. A token bucket passes a little more for a while.
pub(crate) const REACHED: Range<f64> = 0.96..1.03;
const VLAN_TAG_BITS: f64 = 32.0;

/// The narrower of the line and the shaper that all of the load passed.
pub(crate) fn narrowest(sender: &SenderInfo, frame: FrameSize) -> Option<OwnPort> {
    let bits = frame.l1_bits() + sender.vlan.map_or(0.0, |_| VLAN_TAG_BITS);
    let line = sender.port_bps.filter(|_| !sender.port_is_virtual);
    let line = line.map(|bps| OwnPort { pps: bps / bits, shaper: None });
    let is_passed = sender.backend == Transport::Socket && !sender.iface.contains(',');
    let shaper = sender.shaper.clone().filter(|_| is_passed);
    let shaped =
        shaper.and_then(|shaper| Some(OwnPort { pps: shaper.pps(frame)?, shaper: Some(shaper) }));
    line.into_iter().chain(shaped).min_by(|a, b| a.pps.total_cmp(&b.pps))
}

/// Puts the port on the chart of `run`, in place of the sender's limit, if trials or the `delivered_pps` filled it.
pub(super) fn chart_if_full(run: &mut Observed, delivered_pps: f64) {
    let port = run.sender.as_ref().and_then(|sender| narrowest(sender, run.settings.frame_size));
    let Some((port, chart)) = port.zip(run.chart.as_mut()) else { return };
    let sent = chart.own_limits.iter().filter(|limit| limit.1 == OwnLimit::Sender);
    let links = chart.links.iter().map(|link| link.measured.pps);
    let most =
        sent.map(|limit| limit.0.pps / SENDER_SHARE).chain(links).fold(delivered_pps, f64::max);
    // What a sender shed is known only roughly, so the rate that was held comes first.
    let Some(pps) =
        [delivered_pps, most].into_iter().find(|pps| REACHED.contains(&(pps / port.pps)))
    else {
        return;
    };
    chart.own_limits.retain(|limit| limit.1 != OwnLimit::Sender);
    chart.links.retain(|link| link.measured.pps < REACHED.start * port.pps);
    let measured = Constraint { targets: (0..chart.targets.len()).collect(), pps };
    chart.links.push(ChartedLink {
        measured,
        upper_pps: REACHED.end * port.pps,
        kind: LinkKind::OwnPort,
    });
    if let [only] = &mut chart.targets[..] {
        only.alone_pps.get_or_insert(pps);
    }
    let is_whole = chart.targets.iter().all(|target| target.alone_pps.is_some());
    if chart.gap == Some(MapGap::Own(OwnLimit::Sender)) {
        chart.gap = (!is_whole).then_some(MapGap::OwnPort);
    }
    chart.own_port = Some(port);
}
