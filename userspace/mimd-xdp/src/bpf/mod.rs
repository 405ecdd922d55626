//! The XDP programs, and user space's view of their maps.

mod acks;
mod attach;
mod shared;
mod sink;
mod slots;
#[cfg(test)]
mod tests;

pub use acks::AckCounter;
pub use attach::{Attachment, XdpMode};
pub use sink::Sink;
pub use slots::{SlotMap, Slots};

use anyhow::{Context, Result};
use aya::{Ebpf, EbpfLoader, programs::Xdp};

use crate::net::iface::Interface;
use shared::{FlowEntry, SharedArray};

/// Loads the variant of a program that takes frames in several buffers, where that is asked for and the
/// kernel knows of them. Most drivers refuse the plain one at a jumbo MTU, which leaves generic XDP.
fn load_variant<T>(
    multi_buffer: bool,
    [plain, frags]: [&[u8]; 2],
    load: impl Fn(&[u8]) -> Result<T>,
) -> Result<T> {
    if multi_buffer {
        match load(frags) {
            Ok(program) => return Ok(program),
            Err(error) => log::debug!("no multi-buffer XDP: {error:#}"),
        }
    }
    load(plain)
}

/// The plain and the multi-buffer object of a program.
macro_rules! objects {
    ($name:literal) => {
        [
            aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/", $name, ".o")),
            aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/", $name, "_frags.o")),
        ]
    };
}
use objects;

/// A loaded program and its map of flows.
struct Program<T> {
    ebpf: Ebpf,
    name: &'static str,
    flows: SharedArray<T>,
}

impl<T: FlowEntry> Program<T> {
    /// `loader` holds the settings that are the program's own.
    fn load(mut loader: EbpfLoader, object: &[u8], name: &'static str, flows: u32) -> Result<Self> {
        let failed =
            || format!("cannot load the XDP program {name}, which needs Linux 5.9 or later");

        // The programs use no kernel types, and parsing the kernel's would only cost time.
        let mut ebpf =
            loader.btf(None).map_max_entries("flows", flows).load(object).with_context(failed)?;
        let program: &mut Xdp = ebpf.program_mut(name).with_context(failed)?.try_into()?;
        program.load().with_context(failed)?;
        let flows = SharedArray::map(&ebpf, "flows", flows as usize).with_context(failed)?;
        Ok(Self { ebpf, name, flows })
    }

    fn xdp(&self) -> Result<&Xdp> {
        Ok(self.ebpf.program(self.name).context("the program was loaded")?.try_into()?)
    }

    fn attach(&self, iface: &Interface, mode: Option<XdpMode>) -> Result<Attachment> {
        Attachment::new(self.xdp()?, iface, mode)
    }
}
