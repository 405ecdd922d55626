//! The transport of a reverse run: orders leave through sockets, and the load is counted by the XDP
//! program or on those sockets.

mod table;

use std::{
    collections::BTreeMap,
    io,
    net::IpAddr,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::Result;
use mimd_core::{
    evidence::Refusal,
    plan::check_flows,
    result::{self, SenderInfo, Shaper},
    target::{Proto, Target},
};
use table::ArrivalTable;

use super::{
    Endpoint, LoadReply, Opened, Origin, Ring, Rings, SPARE_FLOWS, Transport,
    af_xdp::Attached,
    check_mtu,
    socket::{self, SocketRing, Sockets},
};
use crate::{
    cores::allowed_cores,
    exit::bad_usage,
    net::{
        iface::Interface,
        meter::{Meter, NicCounts},
        neighbours::Neighbours,
        privileges::{self, BPF, NET_ADMIN, PERFMON},
        qdisc::Side,
        route::Egress,
        shaper,
        udp::Port,
        uplink::Uplink,
    },
    sender::job::Job,
    wire::{
        Ends, RawAck,
        key::{self, Key},
        reverse::{Arrival, Order},
    },
};

enum Counter {
    Xdp(Arc<Attached>),
    Sockets(ArrivalTable),
}

/// What has arrived of each flow, by id.
pub struct Arrivals {
    counter: Counter,
    orders: Box<[AtomicU64]>,
}

impl Arrivals {
    /// Generic XDP would see a train that a virtual device has left uncut as one packet.
    pub fn counts_trains(&self) -> bool {
        match &self.counter {
            Counter::Xdp(attached) => attached.attachment.native,
            Counter::Sockets(_) => true,
        }
    }
    /// `None` if it is just being written.
    pub fn latest(&self, id: usize) -> Option<Arrival> {
        match &self.counter {
            Counter::Xdp(attached) => attached.program.arrival(id),
            Counter::Sockets(table) => Some(table.latest(id)),
        }
    }
}

/// Where a session's orders go.
pub struct OrderLine {
    pub arrivals: Arc<Arrivals>,
    ring: SocketRing,
    key: Option<Key>,
    sequence: u32,
}

impl OrderLine {
    pub fn assign(&mut self, position: usize, id: usize) {
        self.ring.assign(position, id);
    }

    /// The number for the orders of one more round.
    pub fn next_sequence(&mut self) -> u32 {
        self.sequence += 1;
        self.sequence
    }

    pub fn send(&mut self, position: usize, id: usize, order: &Order) {
        if self.ring.room() == 0 {
            self.flush();
        }
        self.ring.push_payload(position, &key::sign(&order.encode(), self.key.as_ref()));
        self.arrivals.orders[id].fetch_add(1, Relaxed);
    }

    /// An order that the kernel refuses is one more that is lost.
    pub fn flush(&mut self) {
        self.ring.send_batch();
    }
}

struct Receiving {
    sockets: Sockets,
    arrivals: Arc<Arrivals>,
    /// Those of the expected flows, by number.
    ports: Mutex<BTreeMap<u16, Arc<Port>>>,
    /// Where the XDP program counts, the devices that it keeps the load from, and their meter.
    at_program: Option<([u32; 2], Meter)>,
}

/// `beside` is the forward direction's, if that runs too. A NIC takes only one XDP program.
pub(super) fn open(
    uplink: Option<Uplink>,
    uses_xdp: bool,
    job: &Job,
    beside: Option<&Opened>,
) -> Result<Opened> {
    let tuning = &job.options.tuning;
    let for_sending = [
        ("--xsk-mode", tuning.xsk_mode.is_some()),
        ("--busy-poll", tuning.busy_poll),
        ("--cores", tuning.cores.is_some()),
    ];
    if let Some((option, _)) = for_sending.iter().find(|(_, given)| *given && beside.is_none()) {
        bad_usage!("{option} is for sending, and with --reverse the reflectors send; leave it out");
    }
    if !uses_xdp {
        socket::check(job)?;
    }
    // A flow for each queue lets the NIC spread the counting over its cores.
    let queues = socket::most_queues(uplink.as_ref(), job)?.min(allowed_cores().len() as u32);
    let workers = beside.map_or(tuning.workers(queues), |beside| beside.workers);
    let most_flows = check_flows(&job.loads(), &job.settings, workers)? + SPARE_FLOWS;
    let shared = beside.and_then(|beside| beside.attached.clone());
    let counter = match (shared, uplink.as_ref().filter(|_| uses_xdp)) {
        (Some(attached), _) => Counter::Xdp(attached),
        (None, Some(uplink)) => {
            let need = "receiving with --iface, unless it has --socket,";
            privileges::require(need, &[NET_ADMIN, BPF, PERFMON])?;
            check_mtu(&uplink.iface, job.sizes[0])?;
            Counter::Xdp(Attached::new(&uplink.nic, [0, 0, most_flows], tuning.xdp_mode)?)
        }
        (None, None) => Counter::Sockets(ArrivalTable::new(most_flows)),
    };
    let attached =
        if let Counter::Xdp(attached) = &counter { Some(attached.clone()) } else { None };
    let devices = uplink.as_ref().filter(|_| attached.is_some()).map(Uplink::devices);
    let at_program = devices.map(|devices| (devices, Meter::of_xdp(Side::Inbound, &devices)));
    let orders = (0..most_flows).map(|_| AtomicU64::default()).collect();
    let (arrivals, sockets) =
        (Arc::new(Arrivals { counter, orders }), Sockets::new(uplink, job, most_flows, 0)?);
    let (ring, key) = (sockets.ring(0), job.options.key.clone());
    Ok(Opened {
        rings: Rings::Orders(
            OrderLine { arrivals: arrivals.clone(), ring, key, sequence: 0 }.into(),
        ),
        transport: Box::new(Receiving { sockets, arrivals, ports: Mutex::default(), at_program }),
        placement: None,
        workers,
        attached,
    })
}

impl Transport for Receiving {
    fn uplink(&self) -> Option<&Uplink> {
        self.sockets.uplink()
    }

    fn neighbours(&self) -> Option<&Neighbours> {
        None
    }

    fn origin(&self, target: &Target, source: Option<IpAddr>) -> Result<Origin, Refusal> {
        if target.load.proto == Proto::Stamp {
            return Err(Refusal::StampCannotSend);
        }
        self.sockets.origin(target, source)
    }

    fn hop(&self, target: &Target, ends: Ends) -> Result<Egress, Refusal> {
        self.sockets.hop(target, ends)
    }

    fn most_flows(&self) -> usize {
        self.sockets.most_flows()
    }

    fn expect(&self, id: usize, endpoint: &Endpoint, token: u32) -> Result<()> {
        match &self.arrivals.counter {
            Counter::Xdp(attached) => attached.program.expect_load(id, endpoint.ends, token),
            Counter::Sockets(table) => {
                table.expect(id, token);
                endpoint.port.take_trains();
                let mut ports = self.ports.lock().unwrap_or_else(PoisonError::into_inner);
                ports.insert(endpoint.port.number(), endpoint.port.clone());
            }
        }
        self.sockets.expect(id, endpoint, token)
    }

    fn acks_use_sockets(&self) -> bool {
        matches!(self.arrivals.counter, Counter::Sockets(_))
    }

    fn take_reply(&self, id: usize, reply: LoadReply) {
        if let (Counter::Sockets(table), LoadReply::Load { header, count, train, clock_us }) =
            (&self.arrivals.counter, reply)
        {
            self.sockets.trains.note(train);
            table.take(id, header, count, clock_us);
        }
    }

    fn latest_ack(&self, id: usize) -> Option<RawAck> {
        Some(self.arrivals.latest(id)?.ack)
    }

    fn acks(&self, id: usize) -> u64 {
        self.arrivals.orders[id].load(Relaxed)
    }

    fn interfaces(&self) -> Vec<Interface> {
        self.uplink().map_or_else(|| self.sockets.interfaces(), |uplink| vec![uplink.iface.clone()])
    }

    fn own_counts(&self) -> NicCounts {
        let ports = self.ports.lock().unwrap_or_else(PoisonError::into_inner);
        match &self.at_program {
            Some((_, meter)) => meter.read(),
            None => self.sockets.counts_with(ports.values()),
        }
    }

    fn shaper(&self) -> io::Result<Option<Shaper>> {
        match &self.at_program {
            Some((devices, _)) => shaper::find(devices, Side::Inbound, false),
            None => self.sockets.shaper(),
        }
    }

    fn describe(&self) -> SenderInfo {
        let mut sender = self.sockets.describe();
        if let Counter::Xdp(attached) = &self.arrivals.counter {
            (sender.backend, sender.xdp_mode) =
                (result::Transport::AfXdp, attached.attachment.mode().into());
            sender.longest_train = None;
        }
        sender
    }
}
