//! The trials of a mesh. Its paths are too many to try alone, and their ends say which links they may share: a
//! host's port holds all of its paths, and a trunk all between two groups of hosts. Each such guess is then tried.

mod contracts;
mod fill;
mod ports;
mod racks;
mod trunks;

use std::{collections::BTreeMap, sync::Arc};

use super::Course;
use crate::{
    evidence::{ChartedLink, ChartedPort, LinkKind, MapGap, OwnLimit, SENDER_SHARE},
    packing::Constraint,
    planner::map::{
        attempt::FRESH,
        known::Link,
        outcome::{Offer, Outcome, total},
        running::Halt,
    },
    summary::SHORTEST_PROMISE,
    target::{Load, Side, paths_by_host},
};
use ports::Port;

/// A trial lasts for at least the first of these seconds, and up to the second to give its paths their packets.
const SECONDS: [f64; 2] = [0.12, 0.4];
/// Ports leave this share of the trials' time to trunks, and those half as much to contracts.
const LATER_SHARE: f64 = 0.25;
/// A host that sends less than this share of its rates cannot keep up.
const KEPT_UP: f64 = 0.97;

/// How long a trial is to be.
#[derive(Debug, Clone, Copy)]
enum Length {
    /// Enough to show which paths are held back.
    Quick,
    /// Enough for a bound to rest on.
    Exact,
    /// Enough to meet a contract.
    Promise,
}

impl Length {
    fn seconds(self, offer: &Offer) -> f64 {
        let packets_a_path = match self {
            Self::Quick => 80.0,
            Self::Exact => 200.0,
            Self::Promise => return SHORTEST_PROMISE,
        };
        (packets_a_path * offer.len() as f64 / total(offer).max(1.0)).clamp(SECONDS[0], SECONDS[1])
    }
}

#[derive(Debug)]
pub(super) struct Mesh {
    hosts: Arc<[Load]>,
    /// By path, its sender and its receiver.
    ends: Vec<[usize; 2]>,
    ports: Vec<Port>,
    /// The links that were found between them.
    trunks: Vec<Constraint>,
    even_pps: Option<f64>,
    /// How often the network had changed when they were measured.
    changes: usize,
}

impl Mesh {
    /// None unless `loads` are the paths of one.
    pub(super) fn new(loads: &[Load]) -> Option<Self> {
        let ends = loads.iter().map(|load| load.mesh.as_ref().map(|path| [path.from, path.to]));
        let ports = [Side::Out, Side::In].into_iter().flat_map(|side| {
            let by_host = paths_by_host(loads, side).into_iter().enumerate();
            by_host
                .filter(|own| !own.1.is_empty())
                .map(move |(host, paths)| Port::new(host, side, paths))
        });
        Some(Self {
            hosts: crate::target::hosts_of(loads)?.clone(),
            ends: ends.collect::<Option<_>>()?,
            ports: ports.collect(),
            trunks: Vec::new(),
            even_pps: None,
            changes: 0,
        })
    }

    /// Its ports, without the bounds that some `witnesses` have refuted, and the most that every path got.
    pub(super) fn finish(self, witnesses: &[Outcome]) -> (Vec<ChartedPort>, Option<f64>) {
        let charted = |Port { charted: mut port, .. }: Port| {
            for witness in witnesses {
                let pps = witness.of(|path| port.paths.binary_search(&path).is_ok()).total();
                if port.upper_pps.take_if(|upper| *upper < pps).is_some() {
                    port.pps = Some(pps);
                }
            }
            port
        };
        (self.ports.into_iter().map(charted).collect(), self.even_pps)
    }
}

impl Course {
    /// Makes the trials of `mesh` that are still due.
    pub(super) async fn survey(&mut self, mesh: &mut Mesh) -> Result<(), Halt> {
        if std::mem::replace(&mut mesh.changes, self.changes) != self.changes {
            mesh.ports.iter_mut().for_each(Port::forget);
            mesh.trunks.clear();
        }
        self.count_in().await?;
        // No guard is suspected for a path that its neighbours starve. That would cost each a trial.
        self.explorer.prober.survived.fill(f64::INFINITY);
        let deadline = self.trials_end();
        let later = LATER_SHARE * (deadline - self.now());
        let for_contracts = if self.settings.expect_each.is_some() { later / 2.0 } else { 0.0 };

        self.explorer.prober.tester.deadline = deadline - later - for_contracts;
        let ports = self.measure_ports(mesh).await;
        self.go_on(ports, deadline - for_contracts)?;
        let trunks = self.find_trunks(mesh).await;
        self.doubt_ports(mesh);
        self.go_on(trunks, deadline)?;
        let crowded = self.lift_crowded_limits(mesh);
        let kept = self.keep_port_contracts(mesh).await;
        self.explorer.prober.known.own_limits.extend(crowded);
        kept
    }

    /// Takes out the limits of hosts that sent more when they alone did, and returns them. Guests of one machine
    /// share its processors, and fewer of them at a time may well keep up.
    fn lift_crowded_limits(&mut self, mesh: &Mesh) -> Vec<(Constraint, OwnLimit)> {
        let is_crowded = |(limit, kind): &mut (Constraint, OwnLimit)| {
            let mut ports = mesh.ports.iter().map(|port| &port.charted);
            *kind == OwnLimit::Sender
                && ports.any(|port| {
                    port.paths == limit.targets
                        && port.upper_pps.is_some()
                        && port.pps > Some(limit.pps)
                })
        };
        self.explorer.prober.known.own_limits.extract_if(.., is_crowded).collect()
    }

    /// Lets the next stage last until `deadline`, if the last one `ended` in time or for lack of it.
    fn go_on(&mut self, ended: Result<(), Halt>, deadline: f64) -> Result<(), Halt> {
        self.explorer.prober.tester.deadline = deadline;
        if ended == Err(Halt::OutOfTime) {
            self.chart.gap.get_or_insert(MapGap::OutOfTime);
            return Ok(());
        }
        ended
    }

    /// Leaves out the paths of hosts that have failed, and those that have been silent for long. Returns whether
    /// there were any.
    pub(super) fn drop_the_gone(&mut self, waited: f64) -> bool {
        let (now, prober) = (self.now(), &mut self.explorer.prober);
        let flows = &prober.tester.flows;
        let is_gone = |&path: &usize| {
            let mut own = flows.carrying(path).iter().map(|&index| flows.get(index));
            own.any(|flow| flow.progress.is_retired || now - flow.heard_at > waited)
        };
        let gone = Vec::from_iter(prober.live().filter(is_gone));
        for &path in &gone {
            prober.values[path] = 0.0;
            self.chart.gap = Some(MapGap::Missing(self.loads[path].name.clone()));
        }
        !gone.is_empty()
    }

    /// Sends as much of `offer` as the hosts can.
    async fn try_rates(
        &mut self,
        mesh: &Mesh,
        offer: &Offer,
        length: Length,
    ) -> Result<Outcome, Halt> {
        let seconds = length.seconds(offer);
        loop {
            self.drop_the_gone(f64::INFINITY);
            let prober = &mut self.explorer.prober;
            let mut offer = offer.clone();
            offer.retain(|&path, pps| prober.values[path] > 0.0 && *pps > 0.0);
            let stretch = prober.tester.stretch_to(seconds, &offer);
            match prober.trial(&offer, stretch).await {
                Ok(outcome) if !self.drop_the_gone(f64::INFINITY) => return Ok(outcome),
                Ok(_) => {}
                Err(Halt::Sender(..)) => self.limit_senders(mesh),
                Err(Halt::Silent(path)) => {
                    if !self.drop_the_gone(FRESH) {
                        self.wait_for(path, false).await?;
                    }
                }
                Err(Halt::Refuted) => {
                    return self.explorer.prober.witnesses.last().cloned().ok_or(Halt::Refuted);
                }
                Err(halt) => return Err(halt),
            }
        }
    }

    /// Keeps the hosts that could not keep up with the last trial under what they sent.
    pub(super) fn limit_senders(&mut self, mesh: &Mesh) {
        let prober = &mut self.explorer.prober;
        let mut by_host: BTreeMap<usize, [f64; 2]> = BTreeMap::new();
        for (&path, passage) in &prober.tester.last_shed.targets {
            let [sent, offered] = by_host.entry(mesh.ends[path][0]).or_default();
            (*sent, *offered) = (*sent + passage.sent, *offered + passage.offered);
        }
        let worst =
            by_host.values().map(|[sent, offered]| sent / offered).fold(f64::INFINITY, f64::min);
        for (host, [sent, offered]) in by_host {
            if sent / offered <= worst.max(KEPT_UP) {
                let targets =
                    (0..mesh.ends.len()).filter(|&path| mesh.ends[path][0] == host).collect();
                let limit = Constraint { targets, pps: SENDER_SHARE * sent.min(offered) };
                prober.known.own_limits.push((limit, OwnLimit::Sender));
            }
        }
    }

    /// Puts the link that `paths` have filled in two `trials` on the map, and returns its highest capacity.
    fn chart_filled(&mut self, paths: Vec<usize>, trials: [&Outcome; 2]) -> f64 {
        let explorer = &mut self.explorer;
        let pps = trials[0].total().midpoint(trials[1].total());
        let upper_pps = explorer.upper_pps(&paths, pps.max(trials[1].total()), trials[1]);
        let flows =
            paths.iter().map(|&path| explorer.prober.tester.flows.carrying(path).len()).sum();
        explorer.fewest_ports =
            Some(explorer.fewest_ports.map_or(flows, |fewest| fewest.min(flows)));
        let measured = Constraint { targets: paths, pps };
        let link = Link {
            charted: ChartedLink { measured, upper_pps, kind: LinkKind::Plain },
            filler: trials[1].offer(),
            priming: 0.0,
        };
        explorer.prober.known.add(link, trials[1].tolerance());
        upper_pps
    }
}
