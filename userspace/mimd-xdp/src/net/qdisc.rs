//! What an interface's queueing discipline has dropped.

use std::{convert::Infallible, io};

use netlink_packet_core::{NetlinkDeserializable, NetlinkHeader, NlasIterator};
use netlink_packet_route::{
    RouteNetlinkMessage::GetQueueDiscipline,
    tc::{TcHandle, TcHeader, TcMessage, TcStats},
};

use super::netlink::Netlink;

const TCMSG_LEN: usize = 20;

/// An interface and the drops of its root discipline, which include its children's.
///
/// The crate's own message fails as a whole on any discipline's option that it cannot read.
struct RootDrops(Option<(u32, u32)>);

impl NetlinkDeserializable for RootDrops {
    type Error = Infallible;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        let read = || {
            let header =
                TcHeader::parse(payload).ok().filter(|header| header.parent == TcHandle::ROOT)?;
            let mut attributes = NlasIterator::new(payload.get(TCMSG_LEN..)?).map_while(Result::ok);
            let stats = attributes.find(|attribute| attribute.kind() == libc::TCA_STATS)?;
            Some((header.index as u32, TcStats::parse(stats.value()).ok()?.drops))
        };
        Ok(Self(read()))
    }
}

/// The packets dropped so far by the discipline of interface `index`; none if it has no queue.
pub fn drops(index: u32) -> io::Result<u64> {
    let roots: Vec<RootDrops> =
        Netlink::open()?.dump_as(GetQueueDiscipline(TcMessage::default()))?;
    let own = roots.into_iter().filter_map(|root| root.0).find(|&(ifindex, _)| ifindex == index);
    Ok(own.map_or(0, |(_, drops)| drops.into()))
}
