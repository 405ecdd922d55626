//! The sender's program, which keeps each flow's latest ack, and counts reverse load.

use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};
use aya::{
    EbpfLoader,
    maps::{HashMap, MapData},
    programs::Xdp,
};

use super::{Attachment, Program, SharedArray, SlotMap, XdpMode, load_variant, objects};
use crate::{
    net::iface::Interface,
    wire::{
        Ends, RawAck,
        layout::{mimd_acked, mimd_arrived, mimd_tally},
        reverse::{Arrival, RawDeparture},
    },
};

/// The map from a STAMP flow's `mimd_ends` to its `mimd_tally`.
type Stamps = HashMap<MapData, [u32; 10], [u32; 2]>;

pub struct AckCounter(pub(super) Program<mimd_acked>, Mutex<Stamps>, SharedArray<mimd_arrived>);

impl AckCounter {
    pub fn load(flows: u32) -> Result<Self> {
        Self::load_for([flows, 0, flows], false)
    }

    /// For so many forward flows, of them to STAMP reflectors, and reverse flows.
    pub fn load_for(counts: [u32; 3], multi_buffer: bool) -> Result<Self> {
        load_variant(multi_buffer, objects!("ack_counter"), |object| {
            Self::load_with(EbpfLoader::new(), object, "mimd_acks", counts)
        })
    }

    /// One that also reflects, with so many `flows` each way. Replies that have no tag get that of `vlan`.
    pub fn load_reflecting(
        flows: u32,
        vlan: Option<u16>,
        multi_buffer: bool,
    ) -> Result<(Self, SlotMap)> {
        let vlan = vlan.unwrap_or(0);
        load_variant(multi_buffer, objects!("member"), |object| {
            let mut loader = EbpfLoader::new();
            loader.override_global("vlan", &vlan, true).map_max_entries("slots", flows);
            let counter = Self::load_with(loader, object, "mimd_member", [flows, flows, 0])?;
            let slots = SharedArray::map(&counter.0.ebpf, "slots", flows as usize)?;
            Ok((counter, slots))
        })
    }

    fn load_with(
        mut loader: EbpfLoader,
        object: &[u8],
        name: &'static str,
        counts: [u32; 3],
    ) -> Result<Self> {
        let [flows, stamps, reverse] = counts.map(|count| count.max(1));
        loader.map_max_entries("stamps", stamps).map_max_entries("arrivals", reverse);
        let mut program = Program::load(loader, object, name, flows)?;
        let stamps = program.ebpf.take_map("stamps").context("the program has that map")?;
        let arrivals = SharedArray::map(&program.ebpf, "arrivals", reverse as usize)?;
        Ok(Self(program, Mutex::new(stamps.try_into()?), arrivals))
    }

    pub fn attach(&self, iface: &Interface, mode: Option<XdpMode>) -> Result<Attachment> {
        self.0.attach(iface, mode)
    }

    pub fn xdp(&self) -> Result<&Xdp> {
        self.0.xdp()
    }

    /// Starts to take acks for `flow`.
    pub fn expect(&self, flow: usize, ends: Ends, token: u32) {
        self.0.flows.write(flow, mimd_acked { ends: ends.layout(token), ..Default::default() });
    }

    /// Starts to count the STAMP replies of `flow`, which then read as its acks.
    pub fn expect_stamp(&self, flow: usize, ends: Ends, token: u32) -> Result<()> {
        let tally = mimd_tally { flow: flow as u32, total: 0 };
        let (key, value): ([u32; 10], [u32; 2]) =
            (bytemuck::cast(ends.layout(token)), bytemuck::cast(tally));
        self.1
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(key, value, 0)
            .context("cannot add a STAMP flow to its map")
    }

    /// The latest ack, or `None` if the program is just writing one.
    pub fn latest(&self, flow: usize) -> Option<RawAck> {
        let mimd_acked { round_count, round_clock, .. } = self.0.flows.read(flow);
        (round_count >> 32 == round_clock >> 32).then_some(RawAck {
            round: (round_count >> 32) as u16,
            count: round_count as u32,
            clock_us: round_clock as u32,
        })
    }

    /// Starts to count the load of the reverse flow `flow`.
    pub fn expect_load(&self, flow: usize, ends: Ends, token: u32) {
        self.2.write(flow, mimd_arrived { ends: ends.layout(token), ..Default::default() });
    }

    /// What has arrived of it, or `None` if the program is just writing that.
    pub fn arrival(&self, flow: usize) -> Option<Arrival> {
        let mimd_arrived { round_count, round_clock, round_sent, round_began, proof, .. } =
            self.2.read(flow);
        let round = round_count >> 32;
        [round_clock, round_sent, round_began].iter().all(|word| word >> 32 == round).then(|| {
            Arrival {
                ack: RawAck {
                    round: round as u16,
                    count: round_count as u32,
                    clock_us: round_clock as u32,
                },
                departure: RawDeparture::from_words(round_sent as u32, round_began as u16),
                proof,
            }
        })
    }

    /// How many acks have come for `flow`.
    pub fn acks(&self, flow: usize) -> u64 {
        self.0.flows.read(flow).acks
    }
}

#[cfg(test)]
impl AckCounter {
    /// Makes an expected flow look as if its last ack had been for `round`.
    pub fn age(&self, flow: usize, round: u16) {
        let word = u64::from(round) << 32;
        self.0.flows.write(
            flow,
            mimd_acked { round_count: word, round_clock: word, ..self.0.flows.read(flow) },
        );
    }
}
