//! The paths between the hosts of a mesh. Each is a target like any other to the planner.

use std::sync::Arc;

use super::Load;
use crate::{
    input::{InputError, quote},
    limits::MOST_FLOWS,
};

/// Up to so many hosts, all pairs are loaded. Beyond that each has so many partners, unless the user says.
const ALL_PAIRS: usize = 32;
const PARTNERS: usize = 16;
/// So many of those are a host's neighbours in the list, which tend to share its rack.
const NEIGHBOURS: usize = 4;
/// A port has at least so many flows each way, which all miss one member of a bonded pair once in 128 runs.
const FLOWS_A_PORT: usize = 8;

/// Where a path of a mesh runs.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct MeshPath {
    /// The sender's place in `hosts`.
    pub from: usize,
    /// The receiver's.
    pub to: usize,
    /// All hosts of the mesh, each with the settings of its line in the list.
    pub hosts: Arc<[Load]>,
}

/// The way through a host's port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Side {
    Out,
    In,
}

impl MeshPath {
    /// The host at its end on that `side`.
    pub(crate) fn host(&self, side: Side) -> usize {
        if side == Side::Out { self.from } else { self.to }
    }
}

/// Who sends to whom.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct MeshLayout {
    /// In the user's order.
    pub hosts: Vec<Load>,
    /// The first so many only send, and the others only receive. With none, all do both.
    pub senders: Option<usize>,
    /// How many hosts each sends to.
    pub partners: Option<usize>,
}

impl MeshLayout {
    /// The most that one holds.
    pub const MOST_HOSTS: usize = 1024;

    /// Whether the host at `place` is to send, or to receive.
    pub fn roles(&self, place: usize) -> (bool, bool) {
        let can_send = self.hosts[place].login.as_deref() != Some(Load::NO_LOGIN);
        self.senders.map_or((can_send, true), |senders| (place < senders, place >= senders))
    }

    /// One load for each path, sender by sender, with flows enough for so many `workers` on a host.
    pub fn paths(&self, workers: usize) -> Result<Vec<Load>, InputError> {
        let (pairs, hosts) = (self.pairs()?, Arc::<[Load]>::from(&self.hosts[..]));
        let (mut sent, mut received) = (vec![0; hosts.len()], vec![0; hosts.len()]);
        for &(from, to) in &pairs {
            (sent[from], received[to]) = (sent[from] + 1, received[to] + 1);
        }
        let path = |(from, to): (usize, usize)| {
            let (sender, receiver) = (&hosts[from], &hosts[to]);
            let flows = workers
                .max(FLOWS_A_PORT)
                .div_ceil(sent[from])
                .max(FLOWS_A_PORT.div_ceil(received[to]));
            Load {
                name: format!("{}>{}", sender.name, receiver.name),
                value: receiver.value * if self.senders.is_some() { sender.value } else { 1.0 },
                flows: receiver.flows.or(sender.flows).or(Some(flows as u32)),
                source: sender.source,
                mesh: Some(MeshPath { from, to, hosts: hosts.clone() }),
                // These are of all paths of a host together.
                max: None,
                expect: None,
                alone: None,
                login: None,
                ..receiver.clone()
            }
        };
        Ok(pairs.into_iter().map(path).collect())
    }

    fn pairs(&self) -> Result<Vec<(usize, usize)>, InputError> {
        let count = self.hosts.len();
        let with = |has: fn((bool, bool)) -> bool| {
            Vec::from_iter((0..count).filter(|&place| has(self.roles(place))))
        };
        let (senders, receivers) = (with(|roles| roles.0), with(|roles| roles.1));
        self.check(&senders)?;
        let usual = if count <= ALL_PAIRS { count } else { PARTNERS };
        let partners = self.partners.unwrap_or(usual).max(1);
        // Every receiver needs a sender.
        let partners = partners.max(receivers.len().div_ceil(senders.len())).min(receivers.len());
        if senders.len() * partners > MOST_FLOWS {
            return Err(InputError::new(format!(
                "a mesh holds at most {MOST_FLOWS} paths; give fewer --partners"
            )));
        }
        let mut pairs = Vec::new();
        if senders == receivers {
            let offsets = offsets(count, partners.min(count - 1));
            for from in senders {
                pairs.extend(offsets.iter().map(|offset| (from, (from + offset) % count)));
            }
        } else {
            let stride = stride(receivers.len());
            for (turn, &from) in senders.iter().enumerate() {
                let nth =
                    |nth: usize| receivers[(turn * partners + nth) * stride % receivers.len()];
                pairs.extend((0..partners).map(nth).filter(|&to| to != from).map(|to| (from, to)));
            }
        }
        pairs.sort_unstable();
        Ok(pairs)
    }

    fn check(&self, senders: &[usize]) -> Result<(), InputError> {
        let fault = |cause: String| Err(InputError::new(cause));
        let is_odd = |host: &&Load| {
            host.rate.is_some() || host.hops.is_some() || host.start > 0.0 || host.stop.is_some()
        };
        let mut logins = senders.iter().map(|&sender| &self.hosts[sender]);
        if self.hosts.len() < 2 || self.senders.is_some_and(|senders| senders >= self.hosts.len()) {
            fault("a mesh needs two hosts at least".into())
        } else if self.hosts.len() > Self::MOST_HOSTS {
            fault(format!("a mesh holds at most {} hosts; test a part at a time", Self::MOST_HOSTS))
        } else if senders.is_empty() {
            fault("no host can send; a mesh must log in to one at least".into())
        } else if let Some(host) = logins.find(|host| host.login.as_deref() == Some(Load::NO_LOGIN))
        {
            fault(format!(
                "{} has login=none, so it cannot send; put it after --to",
                quote(&host.name)
            ))
        } else if let Some(host) = self.hosts.iter().find(is_odd) {
            fault(format!(
                "a mesh sets every rate itself; leave out rate=, start=, stop= and hops= from {}",
                quote(&host.name)
            ))
        } else if let Some(host) = self.hosts.iter().find(|host| host.name.contains('>')) {
            fault(format!(
                "a path is named FROM>TO, so {} needs a name= without >",
                quote(&host.name)
            ))
        } else {
            Ok(())
        }
    }
}

/// How far on in a ring of `hosts` each one's `partners` are: its neighbours, and then evenly around it.
fn offsets(hosts: usize, partners: usize) -> Vec<usize> {
    let near = NEIGHBOURS.min(partners / 2);
    let neighbours =
        (0..near).map(|nth| if nth % 2 == 0 { 1 + nth / 2 } else { hosts - 1 - nth / 2 });
    let far = (1..=partners - near).map(|nth| nth * hosts / (partners - near + 1));
    let (mut offsets, mut is_taken) = (Vec::new(), vec![false; hosts]);
    is_taken[0] = true;
    for offset in neighbours.chain(far).chain(1..hosts) {
        if offsets.len() < partners && !std::mem::replace(&mut is_taken[offset], true) {
            offsets.push(offset);
        }
    }
    offsets
}

/// A step that visits all of so many `places`, and each far from the last.
fn stride(places: usize) -> usize {
    let is_coprime = |step: &usize| {
        (2..=*step).all(|factor| !step.is_multiple_of(factor) || !places.is_multiple_of(factor))
    };
    (places * 5 / 8..places).filter(|&step| step > 0).find(is_coprime).unwrap_or(1)
}

/// The hosts of the mesh whose paths are `loads`, if they are a mesh's.
pub(crate) fn hosts_of(loads: &[Load]) -> Option<&Arc<[Load]>> {
    Some(&loads.first()?.mesh.as_ref()?.hosts)
}

/// For each host, the places in `loads` of the paths that pass its port on that `side`.
pub(crate) fn paths_by_host<'a>(
    loads: impl IntoIterator<Item = &'a Load>,
    side: Side,
) -> Vec<Vec<usize>> {
    let mut paths = Vec::new();
    for (place, load) in loads.into_iter().enumerate() {
        if let Some(path) = &load.mesh {
            paths.resize(path.hosts.len(), Vec::new());
            paths[path.host(side)].push(place);
        }
    }
    paths
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The fewest and the most paths of a sender, and the same of a receiver.
    fn degrees(hosts: usize, senders: Option<usize>, partners: Option<usize>) -> [[usize; 2]; 2] {
        let hosts = (0..hosts).map(|host| Load::named(format!("n{host}"))).collect();
        let layout = MeshLayout { hosts, senders, partners };
        let paths = layout.paths(1).unwrap();
        assert!(paths.windows(2).all(|pair| pair[0].name != pair[1].name));
        [Side::Out, Side::In].map(|side| {
            let has_role = |&(host, _): &(usize, &Vec<usize>)| match side {
                Side::Out => layout.roles(host).0,
                Side::In => layout.roles(host).1,
            };
            let by_host = paths_by_host(&paths, side);
            let counts = || by_host.iter().enumerate().filter(has_role).map(|(_, own)| own.len());
            [counts().min().unwrap(), counts().max().unwrap()]
        })
    }

    #[test]
    fn up_to_32_hosts_make_all_pairs_and_more_have_16_partners_each_way() {
        for (hosts, each) in [(2, 1), (3, 2), (32, 31), (33, 16), (256, 16)] {
            assert_eq!(degrees(hosts, None, None), [[each; 2]; 2]);
        }
        for partners in 1..12 {
            assert_eq!(degrees(9, None, Some(partners)), [[partners.min(8); 2]; 2]);
        }
    }

    #[test]
    fn every_destination_has_a_server() {
        assert_eq!(degrees(6, Some(3), None), [[3; 2]; 2]);
        assert_eq!(degrees(102, Some(2), None), [[50; 2], [1; 2]]);
        assert_eq!(degrees(64, Some(60), None), [[4; 2], [60; 2]]);
    }
}
