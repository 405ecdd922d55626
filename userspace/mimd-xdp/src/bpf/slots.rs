//! The reflector's program, which counts packets in one slot for each flow.

use anyhow::Result;
use aya::{EbpfLoader, programs::Xdp};

use super::{Attachment, Program, SharedArray, XdpMode, load_variant, objects};
use crate::{
    net::iface::Interface,
    wire::{Counters, Ends, Grant, layout::mimd_slot},
};

pub struct Slots(pub(super) Program<mimd_slot>);

impl Slots {
    pub fn load(slots: u32) -> Result<Self> {
        Self::load_for(slots, None, false)
    }

    /// Replies that have no tag get that of `vlan`.
    pub fn load_for(slots: u32, vlan: Option<u16>, multi_buffer: bool) -> Result<Self> {
        let vlan = vlan.unwrap_or(0);
        load_variant(multi_buffer, objects!("reflector"), |object| {
            let mut loader = EbpfLoader::new();
            loader.override_global("vlan", &vlan, true);
            Program::load(loader, object, "mimd_reflect", slots).map(Self)
        })
    }

    pub fn attach(&self, iface: &Interface, mode: Option<XdpMode>) -> Result<Attachment> {
        self.0.attach(iface, mode)
    }

    pub fn xdp(&self) -> Result<&Xdp> {
        self.0.xdp()
    }
}

/// The slots of any program that reflects.
pub type SlotMap = SharedArray<mimd_slot>;

impl Counters for SlotMap {
    fn open(&mut self, grant: Grant, ends: Ends, flow: u32) {
        let slot = mimd_slot { ends: ends.layout(grant.token), flow, ..Default::default() };
        self.write(grant.slot as usize, slot);
    }

    fn close(&mut self, slot: u32) {
        self.write(slot as usize, mimd_slot::default());
    }

    fn progress(&self, slot: u32) -> (u16, u32) {
        let mimd_slot { round, total, .. } = self.read(slot as usize);
        (round, total)
    }
}

impl Counters for Slots {
    fn open(&mut self, grant: Grant, ends: Ends, flow: u32) {
        self.0.flows.open(grant, ends, flow);
    }

    fn close(&mut self, slot: u32) {
        self.0.flows.close(slot);
    }

    fn progress(&self, slot: u32) -> (u16, u32) {
        self.0.flows.progress(slot)
    }
}

#[cfg(test)]
impl Slots {
    /// Makes an open flow look as if it had run up to `round`, with `total` packets.
    pub fn age(&self, slot: usize, round: u16, total: u32) {
        self.0.flows.write(slot, mimd_slot { round, total, ..self.0.flows.read(slot) });
    }
}
