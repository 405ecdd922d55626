//! Notes as sentences.

use std::fmt::{self, Display};

use crate::{
    evidence::{RunNote, TargetNote},
    input::quote,
    settings::Direction,
    units::format_rate,
};

/// The note on the target that is called `name`.
pub(crate) fn on_target(name: &str, note: &TargetNote) -> String {
    let name = quote(name);
    match note {
        TargetNote::Refused(refusal) => format!("{name} got no load: {refusal}."),
        TargetNote::ReflectorDropped(drops) => format!(
            "The reflector of {name} dropped {drops} packets itself; that loss is not the network's."
        ),
        TargetNote::ReflectorDropsUnknown => format!(
            "What the reflector of {name} dropped itself is unknown: its driver does not tell."
        ),
        TargetNote::NeverAcked => format!(
            "{name} answered the handshake but sent no acks. If its reflector is on a veth, \
             run 'ethtool -K PEER gro on' for the other end of that pair."
        ),
        TargetNote::NeverSent => format!(
            "{name} answered the handshake, but none of its load arrived. Its reflector logs why if it cannot send."
        ),
        TargetNote::FellSilent { at, cause, direction } => {
            let cause = cause.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default();
            match direction {
                Direction::Forward => format!(
                    "{name} stopped sending acks at {at:.1} s, and got no load while it was silent{cause}."
                ),
                Direction::Reverse => {
                    format!("The load of {name} stopped arriving at {at:.1} s{cause}.")
                }
            }
        }
        TargetNote::Disturbed(cause) => format!("{name} was disturbed: {cause}."),
        TargetNote::ReflectorLimit { pps } => format!(
            "The reflector of {name} allows it at most {}, and the sender kept to that.",
            format_rate(*pps, "pps")
        ),
        TargetNote::BackgroundLoss(loss) => format!(
            "{name} has {:.1}% background loss: it loses that much at low load too, as over a bad cable.",
            100.0 * loss
        ),
        TargetNote::NoLowLoadPhase => format!(
            "{name} had no low-load phase, so loss that does not depend on load would pass for a full link."
        ),
        TargetNote::PartlyActive => {
            format!("{name} was not active throughout the measured window, which lowers its rates.")
        }
        TargetNote::TooFewHops(hops) => format!(
            "The path of {name} has fewer than {hops} routers, so its whole load went to the reflector. Give a lower hops=."
        ),
        TargetNote::SampleHeldBack => format!(
            "The sample of {name} filled a link beyond its router, so that may have got more than the estimate."
        ),
        TargetNote::Reordered(share) => format!(
            "The path of {name} reordered {:.0}% of the sampled pairs. Late packets count as delivered.",
            100.0 * share
        ),
    }
}

impl Display for RunNote {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&match self {
            Self::LeftOut(more) => format!("{more} more notes on targets are left out."),
            Self::Disturbed(cause) => format!("The run was disturbed: {cause}."),
            Self::Part => "This is one sender's part of a test. 'mimd-xdp report' merges it with the others.".into(),
            Self::Merged { senders, skew } => {
                let names: Vec<String> = senders.iter().map(|name| quote(name)).collect();
                format!("Merged from {}, whose clocks may differ by {:.0} ms.", names.join(", "), 1e3 * skew)
            }
            Self::RoundTrip => "The loss and the delivered rate of a STAMP target are round-trip: they include the way back, and what its reflector drops.".into(),
            Self::Mix { least_bps } => format!(
                "Bit rates assume that all sizes of the mix lose alike. If only the largest were lost, {} was delivered.",
                format_rate(*least_bps, "bit/s")
            ),
            Self::VlanTag(id) => format!("Each frame also carries a 4-byte tag for VLAN {id}, which sizes and rates leave out."),
            Self::OwnDrops(dropped, Direction::Reverse) => format!("This machine's own interface or sockets dropped {dropped} packets on their way in, which count as lost."),
            Self::SocketsTooSlow(command, Direction::Reverse) => format!(
                "This machine's sockets were the limit. XDP counts faster{}",
                command.as_ref().map_or(", and needs one Ethernet interface to all targets.".into(), |command| format!(": {command}"))
            ),
            Self::OwnDrops(dropped, _) => format!("The sender's own queues or driver dropped {dropped} packets, which count as lost."),
            Self::SocketsTooSlow(Some(command), _) => format!("The sender's sockets were the limit. AF_XDP is faster, up to the NIC's own rate: {command}"),
            Self::SocketsTooSlow(None, _) => "The sender's sockets were the limit. More threads (--queues) may send more.".into(),
            Self::NoTrains(cause) => format!("Sockets are several times faster with trains of packets (UDP GSO), but {cause}."),
            Self::CpuQuota(cores) => format!("The run used up its cgroup's CPU quota of {cores:.2} cores, and was held up for that. Raise the quota, or the container's CPU limit."),
            Self::Shaped(shaper) => format!("The limit was in this machine: {shaper}, which holds its ordinary traffic back too, or else its sockets."),
            Self::NoMoreFlows(cause) => format!("Further flows could not be opened, and might have got more: {cause}."),
            Self::FewPauses(frames) => format!("The NICs counted {frames} PAUSE frames, too few to have held back 1% of the load."),
            Self::HypervisorDrops => "An end is a virtual machine. What its hypervisor drops for it is unknown, and counts as the network's loss.".into(),
            Self::Flaw(flaw) => format!("The rates may mislead, since {flaw}."),
            Self::Changed { at } => format!("The total delivered changed at about {at:.1} s. The rates and bounds describe the time after that."),
            Self::Dip { at, recovered: true } => format!("The total dipped for a moment at about {at:.1} s. The rates and bounds describe the time before that."),
            Self::Dip { at, recovered: false } => format!("The total dipped at about {at:.1} s, and the run ended before it came back. The rates and bounds describe the time before that."),
            Self::PassedDips(times) => {
                let times: Vec<String> = times.iter().map(|at| format!("{at:.1}")).collect();
                format!("Delivery dipped for a moment at about {} s, and came back. No upper bound rests on those moments.", times.join(", "))
            }
            Self::LossCapped { most, updates } => format!(
                "With loss capped at {}%, rates take {updates:.0} updates to grow ten-thousandfold, against 25 without the cap. Such a run goes by loss, and so fills buffers; one without --max-loss keeps them nearly empty.",
                (1e4 * most).round() / 100.0
            ),
            Self::TryLonger { seconds, settled: false } => format!("Rates had not settled. Try --duration {seconds}s."),
            Self::TryLonger { seconds, settled: true } => format!("The run was short for these paths, so the total may be low. Try --duration {seconds}s."),
            Self::EarlierTries { seconds } => format!("With --duration auto, {seconds:.0} s of shorter runs came before this one, and settled nothing."),
            Self::OutOfBytes(at) => format!("--max-bytes ended the run after {at:.1} s. Both bounds take about three seconds at the full rate, and more where round trips are long."),
            Self::MoreWorkers(workers) => format!("Fewer cores could not keep up, so the run started over on {workers}. --queues sets their number."),
            Self::Without(names) => format!("This is an experiment without {}, so its figures may be wrong.", names.join(", ")),
        })
    }
}
