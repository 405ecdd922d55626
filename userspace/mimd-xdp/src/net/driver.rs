//! What we know of NIC drivers, from their source in Linux 6.1 and 7.3. `docs/drivers.md` says which
//! of them were run.

/// Names of statistics as `ethtool -S` prints them, with `#` for the number of a queue or a priority.
pub type Names = &'static [&'static str];

/// One name, or several, for each thing that a driver counts in one direction.
#[derive(Debug, Clone, Copy)]
pub struct Statistics {
    /// Together, all packets that it lost. The kernel's standard counters may hold some or all of them.
    pub drops: Names,
    /// PAUSE and PFC frames that hold up this direction.
    pub pauses: Names,
    /// Packets over a cloud's allowance of bits, of packets and of connections.
    pub allowances: [Names; 3],
}

const NONE: Statistics = Statistics { drops: &[], pauses: &[], allowances: [&[]; 3] };

/// Which counters show a packet that finds the receive ring full.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FullRing {
    /// The kernel's standard ones, or else the driver's.
    Counted,
    /// None: the packet waits in the hypervisor, which drops it there.
    Hypervisor,
    Uncounted,
}

#[derive(Debug, Clone, Copy)]
pub struct Driver {
    /// As `ethtool -i` prints it.
    pub name: &'static str,
    /// Up to this MTU, a frame lies in one buffer under native XDP and under zero-copy.
    pub one_buffer_mtu: usize,
    /// Whether native XDP may work at a larger MTU.
    pub has_multi_buffer: bool,
    /// The Linux version from which it has zero-copy on its ordinary queue numbers. Without one, zero-copy
    /// is used only where the user asks for it.
    pub zero_copy_since: Option<(u32, u32)>,
    /// Native XDP takes a transmit queue for each queue in use, out of the same pool.
    pub xdp_takes_half_the_queues: bool,
    /// Attaching or detaching a program takes the link down, so that the switch sees it.
    pub resets_link: bool,
    pub full_ring: FullRing,
    /// Packets that some versions add to `rx_dropped`, though an XDP program has seen them.
    pub xdp_drops: Names,
    pub inbound: Statistics,
    pub outbound: Statistics,
}

/// The safe choice in each matter.
pub const UNKNOWN: Driver = Driver {
    name: "",
    one_buffer_mtu: 1500,
    has_multi_buffer: true,
    zero_copy_since: None,
    xdp_takes_half_the_queues: false,
    resets_link: true,
    full_ring: FullRing::Counted,
    xdp_drops: &[],
    inbound: NONE,
    outbound: NONE,
};

const fn counts(drops: Names, pauses: Names) -> Statistics {
    Statistics { drops, pauses, ..NONE }
}

const IGB: Driver = Driver {
    name: "igb",
    one_buffer_mtu: 3046,
    has_multi_buffer: false,
    zero_copy_since: Some((6, 14)),
    inbound: counts(&["rx_missed_errors", "rx_queue_#_drops"], &["tx_flow_control_xoff"]),
    outbound: counts(&[], &["rx_flow_control_xoff"]),
    ..UNKNOWN
};

const VIRTUAL: Driver = Driver { resets_link: false, ..UNKNOWN };

pub const DRIVERS: &[Driver] = &[
    Driver {
        name: "bnxt_en",
        one_buffer_mtu: 3502,
        resets_link: false,
        inbound: counts(
            &["[#]: rx_discards", "rx_stat_discard"],
            &["tx_pause_frames", "tx_pfc_frames"],
        ),
        outbound: counts(
            &["[#]: tx_errors", "[#]: tx_discards", "tx_stat_discard"],
            &["rx_pause_frames", "rx_pfc_frames"],
        ),
        ..UNKNOWN
    },
    // Its members' drivers may be any.
    Driver { name: "bonding", ..UNKNOWN },
    Driver {
        name: "ena",
        one_buffer_mtu: 3498,
        has_multi_buffer: false,
        xdp_takes_half_the_queues: true,
        xdp_drops: &["queue_#_rx_xdp_drop"],
        inbound: Statistics {
            allowances: [&["bw_in_allowance_exceeded"], ENA_PACKETS, ENA_CONNECTIONS],
            ..NONE
        },
        outbound: Statistics {
            allowances: [&["bw_out_allowance_exceeded"], ENA_PACKETS, ENA_CONNECTIONS],
            ..NONE
        },
        ..VIRTUAL
    },
    // The device reports its own drops every 20 s, which is too late for most runs.
    Driver {
        name: "gve",
        one_buffer_mtu: 2032,
        has_multi_buffer: false,
        zero_copy_since: Some((6, 4)),
        xdp_takes_half_the_queues: true,
        full_ring: FullRing::Hypervisor,
        inbound: counts(&["rx_dropped", "rx_queue_drop_cnt[#]", "rx_no_buffers_posted[#]"], &[]),
        outbound: counts(&["tx_dropped"], &[]),
        ..VIRTUAL
    },
    // Most packets cross the virtual function that it has enslaved.
    Driver {
        name: "hv_netvsc",
        one_buffer_mtu: 3506,
        has_multi_buffer: false,
        full_ring: FullRing::Hypervisor,
        inbound: counts(&["rx_no_memory"], &[]),
        ..VIRTUAL
    },
    Driver {
        name: "i40e",
        one_buffer_mtu: 3046,
        zero_copy_since: Some((4, 20)),
        inbound: counts(
            &["rx_dropped", "rx_missed_errors", "port.rx_discards"],
            &["port.link_xoff_tx", "port.tx_priority_#_xoff_tx"],
        ),
        outbound: counts(&[], &["port.link_xoff_rx", "port.rx_priority_#_xoff_rx"]),
        ..UNKNOWN
    },
    Driver {
        name: "ice",
        one_buffer_mtu: 3046,
        zero_copy_since: Some((5, 5)),
        resets_link: false,
        inbound: counts(
            &["rx_dropped", "rx_dropped.nic"],
            &["link_xoff_tx.nic", "tx_priority_#_xoff.nic"],
        ),
        outbound: counts(&[], &["link_xoff_rx.nic", "rx_priority_#_xoff.nic"]),
        ..UNKNOWN
    },
    IGB,
    Driver { name: "igc", one_buffer_mtu: 1500, zero_copy_since: Some((5, 14)), ..IGB },
    Driver {
        name: "ixgbe",
        one_buffer_mtu: 3050,
        has_multi_buffer: false,
        zero_copy_since: Some((4, 20)),
        inbound: counts(
            &["rx_missed_errors", "rx_no_dma_resources"],
            &["tx_flow_control_xoff", "tx_pb_#_pxoff"],
        ),
        outbound: counts(&[], &["rx_flow_control_xoff", "rx_pb_#_pxoff"]),
        ..UNKNOWN
    },
    Driver { name: "ixgbevf", has_multi_buffer: false, full_ring: FullRing::Uncounted, ..VIRTUAL },
    Driver {
        name: "mana",
        has_multi_buffer: false,
        xdp_drops: &["rx_#_xdp_drop"],
        inbound: counts(&["hc_rx_discards_no_wqe"], &[]),
        ..VIRTUAL
    },
    // Before Linux 6.1 its zero-copy queues had numbers of their own.
    Driver {
        name: "mlx5_core",
        one_buffer_mtu: 3498,
        zero_copy_since: Some((6, 1)),
        resets_link: false,
        inbound: counts(
            &["rx_out_of_buffer", "rx_discards_phy"],
            &["tx_pause_ctrl_phy", "tx_prio#_pause"],
        ),
        outbound: counts(
            &["tx#_dropped", "tx_discards_phy", "tx_xsk_err"],
            &["rx_pause_ctrl_phy", "rx_prio#_pause"],
        ),
        ..UNKNOWN
    },
    Driver { name: "veth", ..VIRTUAL },
    // It has zero-copy from Linux 6.13, with which an emulated one stopped receiving for seconds, or for good.
    // Its `xdp_drops` misses those on zero-copy queues. All else in `drops` is malformed frames.
    Driver {
        name: "virtio_net",
        one_buffer_mtu: 3506,
        full_ring: FullRing::Hypervisor,
        xdp_drops: &["rx_queue_#_drops", "rx_drops"],
        ..VIRTUAL
    },
];

const ENA_PACKETS: Names = &["pps_allowance_exceeded"];
const ENA_CONNECTIONS: Names = &["conntrack_allowance_exceeded"];

impl Driver {
    pub fn named(name: &str) -> &'static Self {
        DRIVERS.iter().find(|driver| driver.name == name).unwrap_or(&UNKNOWN)
    }

    /// All of its own statistics that tell us anything.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        let all = |side: Statistics| [side.drops, side.pauses].into_iter().chain(side.allowances);
        all(self.inbound).chain(all(self.outbound)).chain([self.xdp_drops]).flatten().copied()
    }

    pub fn counts(&self, name: &str) -> bool {
        self.names().any(|pattern| matches(pattern, name).is_some())
    }
}

/// Whether `name` is the statistic `pattern`, and then the number that stands for its `#`, if it has one.
pub fn matches(pattern: &str, name: &str) -> Option<Option<u32>> {
    let Some((before, after)) = pattern.split_once('#') else {
        return (pattern == name).then_some(None);
    };
    name.strip_prefix(before)?.strip_suffix(after)?.parse().ok().map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_takes_one_number_and_nothing_else() {
        let names = ["rx_queue_12_drops", "rx_queue_0_xdp_drops", "rx_queue__drops"];
        assert_eq!(
            names.map(|name| matches("rx_queue_#_drops", name)),
            [Some(Some(12)), None, None]
        );
        assert_eq!(
            ["rx_drops", "rx_drops2"].map(|name| matches("rx_drops", name)),
            [Some(None), None]
        );
    }

    #[test]
    fn the_manual_has_a_row_for_every_driver_with_its_mtu() {
        let manual = include_str!("../../../../docs/drivers.md");
        for Driver { name, one_buffer_mtu, .. } in DRIVERS {
            let row = manual.lines().find(|line| line.starts_with(&format!("| `{name}`")));
            assert!(
                row.is_some_and(|row| row.contains(&format!("| {one_buffer_mtu} |"))),
                "{name}"
            );
        }
    }
}
