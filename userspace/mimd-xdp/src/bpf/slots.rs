//! The reflector's program, which counts packets in one slot for each flow.

use anyhow::Result;
use aya::programs::Xdp;

use super::{Attachment, Program};
use crate::{
    cli::XdpMode,
    net::iface::Interface,
    reflector::Counters,
    wire::{Ends, Grant, layout::mimd_slot},
};

pub struct Slots(pub(super) Program<mimd_slot>);

impl Slots {
    pub fn load(slots: u32) -> Result<Self> {
        let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/reflector.o"));
        Program::load(object, "mimd_reflect", slots).map(Self)
    }

    pub fn attach(&self, iface: &Interface, mode: Option<XdpMode>) -> Result<Attachment> {
        self.0.attach(iface, mode)
    }

    pub fn xdp(&self) -> Result<&Xdp> {
        self.0.xdp()
    }
}

impl Counters for Slots {
    fn open(&mut self, grant: Grant, ends: Ends, flow: u32) {
        let slot = mimd_slot { ends: ends.layout(grant.token), flow, ..Default::default() };
        self.0.flows.write(grant.slot as usize, slot);
    }

    fn close(&mut self, slot: u32) {
        self.0.flows.write(slot as usize, mimd_slot::default());
    }

    fn round(&self, slot: u32) -> u16 {
        self.0.flows.read(slot as usize).round
    }
}
