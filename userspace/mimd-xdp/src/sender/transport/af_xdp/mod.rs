//! Sends through AF_XDP rings on one NIC, whose XDP program counts the acks.

mod xsk;

use std::{io, net::IpAddr, sync::Arc};

use anyhow::{Context, Result};
use mimd_core::{
    evidence::Refusal,
    plan::check_flows,
    result::{QueueInfo, SenderInfo, Shaper},
    target::{Proto, Target},
};
pub use xsk::{RingSetup, Xsk, umem_bytes};

use super::{Endpoint, Opened, Origin, Rings, SPARE_FLOWS, Transport, check_mtu};
use crate::{
    bpf::{AckCounter, Attachment, SlotMap, XdpMode},
    cores::on_core,
    exit::bad_usage,
    net::{
        iface::Interface,
        meter::{Meter, NicCounts},
        neighbours::Neighbours,
        nic::Nic,
        privileges::{self, BPF, Capability, NET_ADMIN, NET_RAW, PERFMON},
        qdisc::Side,
        route::{Egress, Objection, Router},
        shaper, sysfs,
        uplink::Uplink,
    },
    sender::{
        job::{Job, XskMode},
        placement::Placement,
    },
    wire::{Ends, RawAck, frame::TAG_LEN},
};

pub const CAPABILITIES: [Capability; 4] = [NET_ADMIN, NET_RAW, BPF, PERFMON];

/// The sender's program, which stays on its NIC while this lives.
pub struct Attached {
    pub(super) program: AckCounter,
    pub(super) attachment: Attachment,
    /// The forward flows that it has room for.
    flows: usize,
}

impl Attached {
    /// `flows` are as [`AckCounter::load_for`] takes them.
    pub(super) fn new(
        nic: &Interface,
        flows: [usize; 3],
        mode: Option<XdpMode>,
    ) -> Result<Arc<Self>> {
        let program =
            AckCounter::load_for(flows.map(|flows| flows as u32), nic.needs_multi_buffer())?;
        Ok(Arc::new(Self { attachment: program.attach(nic, mode)?, program, flows: flows[0] }))
    }

    /// One that also counts for a reflector, in the slots that come with it. It takes so many `flows` each way.
    pub fn reflecting(
        uplink: &Uplink,
        flows: u32,
        mode: Option<XdpMode>,
    ) -> Result<(Arc<Self>, SlotMap)> {
        let (program, slots) =
            AckCounter::load_reflecting(flows, uplink.vlan, uplink.nic.needs_multi_buffer())?;
        let attachment = program.attach(&uplink.nic, mode)?;
        Ok((Arc::new(Self { attachment, program, flows: flows as usize }), slots))
    }

    pub fn is_native(&self) -> bool {
        self.attachment.native
    }
}

struct AfXdp {
    uplink: Uplink,
    router: Router,
    neighbours: Neighbours,
    attached: Arc<Attached>,
    most_flows: usize,
    info: SenderInfo,
    meter: Meter,
}

/// Attaches and binds. Each can reset the NIC, so a session does them once, before all that is timed.
pub(super) fn open(uplink: Uplink, job: &Job) -> Result<Opened> {
    privileges::require("sending with --iface, unless it has --socket,", &CAPABILITIES)?;
    check_mtu(&uplink.iface, job.sizes[0])?;
    let (nic, tuning) = (&uplink.nic, &job.options.tuning);
    let setup = Nic::examine(nic);
    let queues = setup.channels.in_use;
    if let Some(asked) = tuning.queues.filter(|&asked| asked > queues) {
        bad_usage!(
            "--queues {asked} is more than the {queues} of {}; ask for fewer, or add queues with 'ethtool -L'",
            nic.name
        );
    }
    let mut placement = Placement::choose(queues, &sysfs::local_cores(nic), tuning)?;
    let (workers, loads) = (placement.cores.len(), job.loads());
    let flows = check_flows(&loads, &job.settings, workers)?;
    placement.keep(flows);

    let (most_flows, has_stamp) =
        (flows + SPARE_FLOWS, loads.iter().any(|load| load.proto == Proto::Stamp));
    let room = [true, has_stamp, job.options.is_bidirectional]
        .map(|is_used| usize::from(is_used) * most_flows);
    let attached = match job.options.member.as_ref().and_then(|member| member.attached.clone()) {
        Some(shared) if shared.flows < most_flows => {
            bad_usage!("it has too many flows; give fewer --partners or flows=")
        }
        Some(shared) => shared,
        None => Attached::new(nic, room, tuning.xdp_mode)?,
    };
    let attachment = &attached.attachment;
    let rings = bind(&uplink, &setup, &placement.cores, job, attachment.native)?;
    let mut info = describe(&uplink, attachment.mode(), &rings);
    if rings.iter().any(|ring| !ring.zero_copy) {
        info.copy_reason = Some(copy_reason(&setup, tuning.xsk_mode, attachment.native));
    }
    let transport = AfXdp {
        router: Router::new(&uplink.iface).context("cannot ask the kernel for routes")?,
        neighbours: Neighbours::new(&uplink.iface)
            .context("cannot read the kernel's neighbours")?,
        info,
        meter: Meter::of_xdp(Side::Outbound, &[uplink.nic.index]),
        uplink,
        attached: attached.clone(),
        most_flows,
    };
    // A buffer keeps the bytes of the frame before, so a ring has frames of one width for good.
    let is_narrow = !has_stamp
        && job.sizes.iter().all(|size| size.mix().is_none())
        && job.targets.iter().all(|target| target.address.is_ipv4() && target.load.hops.is_none());
    let rings = if is_narrow { Rings::Narrow(rings) } else { Rings::Wide(rings) };
    Ok(Opened {
        transport: Box::new(transport),
        rings,
        placement: Some(placement),
        workers,
        attached: Some(attached),
    })
}

/// Binds one queue for each of `cores`, with its memory on that core's NUMA node.
fn bind(
    uplink: &Uplink,
    nic: &Nic,
    cores: &[usize],
    job: &Job,
    native_xdp: bool,
) -> Result<Vec<Xsk>> {
    let tuning = &job.options.tuning;
    if !native_xdp && tuning.xsk_mode == Some(XskMode::ZeroCopy) {
        bad_usage!(
            "zero-copy needs native XDP, and {} runs generic XDP; leave out --xsk-mode",
            uplink.nic.name
        );
    }
    let sizes = job.sizes.iter().filter(|size| size.ip_len() <= uplink.iface.mtu);
    let setup = RingSetup {
        mode: if native_xdp { tuning.xsk_mode } else { Some(XskMode::Copy) },
        busy_poll: tuning.busy_poll,
        longest_frame: sizes.map(|size| size.without_fcs()).max().unwrap_or(0)
            + uplink.vlan.map_or(0, |_| TAG_LEN),
    };
    (0..).zip(cores).map(|(queue, &core)| on_core(core, || Xsk::bind(nic, queue, setup))).collect()
}

/// Tells the user too, where the driver could do better.
fn copy_reason(nic: &Nic, asked: Option<XskMode>, native_xdp: bool) -> String {
    if asked == Some(XskMode::Copy) {
        return "--xsk-mode asked for it".into();
    } else if !native_xdp {
        return "zero-copy needs native XDP".into();
    }
    let reason = nic.copy_reason();
    if nic.offers_zero_copy() || nic.iface.driver().zero_copy_since.is_some() {
        log::warn!("notice: {} copies each frame, which is slower: {reason}", nic.iface.name);
    }
    reason.cause
}

fn describe(uplink: &Uplink, xdp_mode: &str, rings: &[Xsk]) -> SenderInfo {
    let mut sender = SenderInfo::default();
    (sender.iface, sender.vlan) = (uplink.nic.name.clone(), uplink.vlan);
    (sender.xdp_mode, sender.driver) = (xdp_mode.to_owned(), uplink.nic.driver_name.clone());
    for (queue, ring) in (0..).zip(rings) {
        let mut info = QueueInfo::default();
        (info.queue, info.zero_copy, info.huge_pages) = (queue, ring.zero_copy, ring.huge_pages);
        sender.queues.push(info);
    }
    sender
}

impl AfXdp {
    fn no_route(&self, error: &io::Error) -> Refusal {
        if error.get_ref().and_then(|cause| cause.downcast_ref()) == Some(&Objection::Own) {
            return Refusal::OwnHost;
        }
        Refusal::NoRoute { iface: Some(self.uplink.iface.name.clone()), cause: error.to_string() }
    }
}

impl Transport for AfXdp {
    fn uplink(&self) -> Option<&Uplink> {
        Some(&self.uplink)
    }

    fn neighbours(&self) -> Option<&Neighbours> {
        Some(&self.neighbours)
    }

    fn origin(&self, target: &Target, source: Option<IpAddr>) -> Result<Origin, Refusal> {
        let source = source.map_or_else(|| self.router.source(target.address.ip()), Ok);
        Ok(Origin {
            source: source.map_err(|error| self.no_route(&error))?,
            ifindex: self.uplink.iface.index,
            has_own_sockets: false,
            // With the privileges for AF_XDP, a socket has room for any number of them.
            is_neighbour: false,
            stays_here: false,
        })
    }

    fn hop(&self, target: &Target, ends: Ends) -> Result<Egress, Refusal> {
        self.router.hop(ends, target.load.dscp).map_err(|error| self.no_route(&error))
    }

    fn most_flows(&self) -> usize {
        self.most_flows
    }

    fn expect(&self, id: usize, endpoint: &Endpoint, token: u32) -> Result<()> {
        if endpoint.style.proto == Proto::Stamp {
            return self.attached.program.expect_stamp(id, endpoint.ends, token);
        }
        self.attached.program.expect(id, endpoint.ends, token);
        Ok(())
    }

    fn acks_use_sockets(&self) -> bool {
        false
    }

    fn latest_ack(&self, id: usize) -> Option<RawAck> {
        self.attached.program.latest(id)
    }

    fn acks(&self, id: usize) -> u64 {
        self.attached.program.acks(id)
    }

    fn interfaces(&self) -> Vec<Interface> {
        vec![self.uplink.iface.clone()]
    }

    fn own_counts(&self) -> NicCounts {
        self.meter.read()
    }

    fn shaper(&self) -> io::Result<Option<Shaper>> {
        shaper::find(&self.uplink.devices(), Side::Outbound, false)
    }

    fn describe(&self) -> SenderInfo {
        self.info.clone()
    }
}
