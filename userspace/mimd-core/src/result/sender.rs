//! What a result holds of its sender.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::NicEvents;

/// The kernel's interface through which the load is sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Transport {
    /// AF_XDP rings and an XDP program on one NIC. In reverse the program alone.
    #[default]
    AfXdp,
    /// UDP sockets.
    Socket,
}

/// How packets left the machine that ran the command or, in reverse, were counted there.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SenderInfo {
    /// What sent them.
    #[serde(default)]
    pub backend: Transport,
    /// The interface. Sockets may use several, which commas separate.
    pub iface: String,
    /// The VLAN tag of its frames.
    pub vlan: Option<u16>,
    /// `native` or `generic`; `none` with sockets.
    pub xdp_mode: String,
    /// Acks that came back or, in reverse, orders that left.
    pub acks: u64,
    /// Transmit drops and errors during the run, of the interface, of the devices under it, and of the
    /// queues that the load passed. In reverse, what those and its sockets dropped on the way in.
    pub interface_drops: u64,
    /// What else the interface counted, and whether its drops are known.
    #[serde(default)]
    pub nic: NicEvents,
    /// The NIC's driver, where it sends through AF_XDP.
    pub driver: Option<String>,
    /// Why a queue's frames were copied, with AF_XDP.
    pub copy_reason: Option<String>,
    /// What holds ordinary traffic back on the load's way through this machine. XDP passes it by.
    pub shaper: Option<Shaper>,
    /// The speed of the port, as its driver states it, if the load used one port alone.
    pub port_bps: Option<f64>,
    /// Whether that speed limits nothing, as on a veth or in a virtual machine.
    #[serde(default)]
    pub port_is_virtual: bool,
    /// With sockets, the most packets that the kernel took or gave as one (UDP GSO and GRO).
    pub longest_train: Option<u32>,
    /// Why sockets could send no such trains.
    pub no_trains_reason: Option<String>,
    /// The cores' worth of time that its cgroup allows, if it used that up and was held back.
    pub cpu_quota: Option<f64>,
    /// One entry for each worker; none in reverse.
    pub queues: Vec<QueueInfo>,
}

/// A limit that a host's traffic control sets.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Shaper {
    /// The device that has it.
    pub iface: String,
    /// As `tc` names it, such as `tbf`.
    pub kind: String,
    /// What it lets its slowest class have, where that is known. It counts frames without their FCS.
    pub bps: Option<f64>,
}

impl Shaper {
    /// One with these fields.
    pub fn new(iface: &str, kind: &str, bps: Option<f64>) -> Self {
        Self { iface: iface.into(), kind: kind.into(), bps }
    }

    /// Its rate in frames of this size.
    pub(crate) fn pps(&self, frame: crate::units::FrameSize) -> Option<f64> {
        Some(self.bps? / 8.0 / frame.mean_without_fcs())
    }
}

/// One worker and its transmit ring.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct QueueInfo {
    /// The NIC's queue; with sockets, the worker's number.
    pub queue: u32,
    /// The core that the worker was pinned to.
    pub core: Option<usize>,
    /// Whether the driver sent straight from the worker's memory.
    pub zero_copy: bool,
    /// Whether that memory was in huge pages.
    pub huge_pages: bool,
    /// Data packets put on the ring.
    pub sent_packets: u64,
    /// Packets that the kernel or the driver took from the ring and dropped, or refused on a socket.
    pub dropped_packets: u64,
}
