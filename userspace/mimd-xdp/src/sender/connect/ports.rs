//! Which source port each flow has.

use std::{collections::HashMap, io, net::SocketAddr, ops::RangeInclusive, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::{net::udp::Port, sender::transport::Origin};

/// Ports leave so many descriptors free, for reading the host's counters and for saving the result.
const SPARE_FILES: u64 = 8;
/// Requests to a neighbour that does not answer wait in the kernel, and take up about so much of their socket's buffer.
const BYTES_FOR_A_DEAD_NEIGHBOUR: usize = 16 << 10;

/// Flows to different peers share a port, so a long list needs few sockets. Peers are put into groups
/// that share none, where one's packets could fill a socket's buffer and so block the others': by interface,
/// since its queue may be slow, and a few neighbours to each, since they may be dead.
pub(super) struct Ports {
    pub(super) all: Vec<Arc<Port>>,
    /// By interface and number.
    groups: HashMap<(u32, usize), Vec<Arc<Port>>>,
    /// By interface and peer: its group's number, and how many of those ports it has.
    peers: HashMap<(u32, SocketAddr), (usize, usize)>,
    neighbours: usize,
    /// The bytes that may wait in a socket to be read, and to be sent.
    pub(super) buffers: [usize; 2],
    /// A socket reaches a VRF only if it is bound to a device in it.
    device: Option<String>,
    /// The user's choice. All peers then share one group.
    range: Option<RangeInclusive<u16>>,
    carries_load: bool,
    most_files: u64,
}

impl Ports {
    pub(super) fn new(
        device: Option<String>,
        range: Option<RangeInclusive<u16>>,
        carries_load: bool,
    ) -> Result<Self> {
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        let buffers = Port::bind(None, 0)
            .and_then(|port| port.buffers())
            .context("cannot open a UDP port")?;
        let (all, groups, peers) = Default::default();
        Ok(Self {
            all,
            groups,
            peers,
            neighbours: 0,
            buffers,
            device,
            range,
            carries_load,
            most_files,
        })
    }

    /// A port that no other flow to `peer` has, for packets from `origin`.
    pub(super) fn reserve(&mut self, peer: SocketAddr, origin: Origin) -> Result<Arc<Port>> {
        let is_free = self.range.is_none();
        let ifindex = if is_free { origin.ifindex } else { 0 };
        let (group, used) = *self.peers.entry((ifindex, peer)).or_insert_with(|| {
            self.neighbours += usize::from(origin.is_neighbour);
            let in_a_group = (self.buffers[1] / BYTES_FOR_A_DEAD_NEIGHBOUR).max(1);
            (if origin.is_neighbour && is_free { self.neighbours / in_a_group } else { 0 }, 0)
        });
        if used == self.groups.get(&(ifindex, group)).map_or(0, Vec::len) {
            let port = Arc::new(self.open(origin)?);
            self.all.push(port.clone());
            self.groups.entry((ifindex, group)).or_default().push(port);
        }
        self.peers.insert((ifindex, peer), (group, used + 1));
        Ok(self.groups[&(ifindex, group)][used].clone())
    }

    fn open(&self, origin: Origin) -> Result<Port> {
        let after = self.all.last().map_or(0, |port| port.number());
        let port =
            bind_within(self.range.as_ref(), after, |number| match origin.has_own_sockets {
                true => Port::bind_to(origin.source, number),
                false => Port::bind(self.device.as_deref(), number),
            })?;
        ensure!(
            port.descriptor() + SPARE_FILES < self.most_files,
            "each flow needs a socket, and this process may have only {} files open; raise that hard limit \
             (nofile in limits.conf, or LimitNOFILE= in a systemd unit), or start it with 'sudo prlimit --nofile={}'",
            self.most_files,
            (4 * self.most_files).max(8192)
        );
        port.time_arrivals()?;
        if self.carries_load {
            port.report_drops()?;
        }
        Ok(port)
    }
}

/// Has `bind` take the first free port of `range` that comes `after` that one, or any without a range.
pub(super) fn bind_within(
    range: Option<&RangeInclusive<u16>>,
    after: u16,
    bind: impl Fn(u16) -> io::Result<Port>,
) -> Result<Port> {
    let Some(range) = range else { return bind(0).context("cannot open a UDP port") };
    for number in range.clone().filter(|&number| number > after) {
        match bind(number) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            bound => {
                return bound
                    .with_context(|| format!("cannot send from port {number} of --source-port"));
            }
        }
    }
    bail!(
        "--source-port has no free port left. Each flow to one target needs its own, in each direction, and it takes \
         dozens to rule out a bundle of links; give a wider range, such as {}-{}",
        range.start().min(&65_000),
        *range.start().min(&65_000) + (2 * range.len()).clamp(255, 535) as u16
    )
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn reserve(ports: &mut Ports, peer: u32, is_neighbour: bool) -> Result<u16> {
        let source = Ipv4Addr::LOCALHOST.into();
        let origin =
            Origin { source, ifindex: 1, has_own_sockets: false, stays_here: false, is_neighbour };
        ports.reserve((Ipv4Addr::from_bits(peer), 7862).into(), origin).map(|port| port.number())
    }

    #[test]
    fn a_socket_has_no_more_neighbours_than_its_buffer_has_room_for() {
        let mut ports =
            Ports { buffers: [2 * 212_992; 2], ..Ports::new(None, None, true).unwrap() };
        let mut sharing = HashMap::<u16, usize>::new();
        for peer in 0..760 {
            *sharing.entry(reserve(&mut ports, peer, true).unwrap()).or_default() += 1;
        }
        assert_eq!((sharing.len(), sharing.values().max()), (30, Some(&26)));
        (1000..2000).for_each(|peer| drop(reserve(&mut ports, peer, false)));
        assert_eq!(ports.all.len(), 30);
    }

    #[test]
    fn peers_share_a_chosen_port_and_a_peers_second_flow_is_refused() {
        let number = Port::bind(None, 0).unwrap().number();
        let mut ports = Ports::new(None, Some(number..=number), true).unwrap();
        assert_eq!([1, 2].map(|peer| reserve(&mut ports, peer, true).unwrap()), [number; 2]);
        assert!(
            reserve(&mut ports, 1, true).unwrap_err().to_string().contains("give a wider range")
        );
    }
}
