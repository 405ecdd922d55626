//! The benchmarks' own programs.

use anyhow::Result;

use super::XdpMode;
use super::{Attachment, Program};
use crate::{net::iface::Interface, wire::layout::mimd_acked};

pub struct Sink(Program<mimd_acked>);

impl Sink {
    /// Counts and drops UDP.
    pub fn counting() -> Result<Self> {
        Self::load("mimd_sink")
    }

    /// Drops everything unread.
    pub fn empty() -> Result<Self> {
        Self::load("mimd_empty")
    }

    fn load(name: &'static str) -> Result<Self> {
        Program::load(
            aya::EbpfLoader::new(),
            aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/sink.o")),
            name,
            1,
        )
        .map(Self)
    }

    pub fn attach(&self, iface: &Interface) -> Result<Attachment> {
        self.0.attach(iface, Some(XdpMode::Native))
    }

    pub fn packets(&self) -> u64 {
        self.0.flows.read(0).acks
    }

    pub fn xdp(&self) -> Result<&aya::programs::Xdp> {
        self.0.xdp()
    }
}
