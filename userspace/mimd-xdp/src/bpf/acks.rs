//! The sender's program, which keeps each flow's latest ack.

use anyhow::Result;
use aya::programs::Xdp;

use super::{Attachment, Program};
use crate::{
    cli::XdpMode,
    net::iface::Interface,
    wire::{Ends, layout::mimd_acked},
};

/// An ack's figures as they travel, all of which wrap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RawAck {
    pub round: u16,
    pub count: u32,
    pub clock_us: u32,
}

pub struct AckCounter(pub(super) Program<mimd_acked>);

impl AckCounter {
    pub fn load(flows: u32) -> Result<Self> {
        let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/ack_counter.o"));
        Program::load(object, "mimd_acks", flows).map(Self)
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

    /// The latest ack, or `None` if the program is just writing one.
    pub fn latest(&self, flow: usize) -> Option<RawAck> {
        let mimd_acked { round_count, round_clock, .. } = self.0.flows.read(flow);
        (round_count >> 32 == round_clock >> 32).then_some(RawAck {
            round: (round_count >> 32) as u16,
            count: round_count as u32,
            clock_us: round_clock as u32,
        })
    }

    /// How many acks have come for `flow`.
    pub fn acks(&self, flow: usize) -> u64 {
        self.0.flows.read(flow).acks
    }
}
