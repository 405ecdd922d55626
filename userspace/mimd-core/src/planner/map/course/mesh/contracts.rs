//! The contracts of a mesh, which are its hosts'. Each is met by any rates of a host's paths that add up to it.

use super::{Course, Length, Mesh};
use crate::{
    evidence::ChartedPort,
    packing::{Constraint, smooth},
    planner::map::{known::load_on, outcome::Offer, running::Halt},
    summary::least_of_a_mix,
    target::Side,
};

/// A contract is sent this much faster, so that no short stall leaves it short, or at least the second.
const MARGIN: [f64; 2] = [0.02, 0.002];
/// Beside it, links are filled to this share.
const LEVEL: f64 = 0.99;
/// A contract that fits and is not delivered is sent up to so many times.
const MOST_TRIES: usize = 3;

impl Course {
    /// The rates within `links` that come closest to the `totals`.
    fn rates_for(&self, totals: &[Constraint], links: &[Constraint]) -> Offer {
        let prober = &self.explorer.prober;
        let mut values = vec![0.0; prober.values.len()];
        for &path in totals.iter().flat_map(|total| &total.targets) {
            values[path] += if prober.values[path] > 0.0 { 0.5 } else { 0.0 };
        }
        smooth::solve(&values, &Vec::from_iter(links.iter().chain(totals))).unwrap_or_default()
    }

    /// For each host with an `expect=`, that total over its paths: those into it, or out of one that only sends.
    fn totals(&self, mesh: &Mesh) -> Vec<Constraint> {
        let ports = || mesh.ports.iter().map(|port| &port.charted);
        let total = |port: &ChartedPort| {
            let pps = mesh.hosts[port.host].expect?.pps(self.settings.frame_size);
            let receives = ports().any(|other| (other.host, other.side) == (port.host, Side::In));
            (receives == (port.side == Side::In))
                .then(|| Constraint { targets: port.paths.clone(), pps })
        };
        ports().filter_map(total).collect()
    }

    pub(super) fn has_totals(&self, mesh: &Mesh) -> bool {
        !self.totals(mesh).is_empty()
    }

    /// Makes contracts of paths out of those of hosts, so that they fit `links` if they can.
    pub(super) fn split_totals(&mut self, mesh: &Mesh, links: &[Constraint]) {
        let with_room =
            |link: &Constraint| Constraint { pps: link.pps / (1.0 + MARGIN[0]), ..link.clone() };
        let links = Vec::from_iter(links.iter().map(with_room));
        self.aim.contracts = self.rates_for(&self.totals(mesh), &links);
    }

    /// Sends each port's contract for a second, beside as many others as the links have room for.
    pub(super) async fn keep_port_contracts(&mut self, mesh: &mut Mesh) -> Result<(), Halt> {
        let contract = |port: &ChartedPort| self.settings.contract_alone(&mesh.hosts[port.host]);
        let fits = |(place, port): (usize, &ChartedPort)| {
            let pps = contract(port).filter(|&pps| !port.is_kept && port.pps >= Some(pps))?;
            Some((place, pps, 0))
        };
        let mut due = Vec::from_iter(
            mesh.ports.iter().map(|port| &port.charted).enumerate().filter_map(fits),
        );
        let mut links = self.assumed(mesh);
        links.iter_mut().for_each(|link| link.pps *= LEVEL);
        let mut most = due.len();
        while !due.is_empty() {
            let over = |margin: f64, &(port, pps, _): &(usize, f64, usize)| Constraint {
                targets: mesh.ports[port].charted.paths.clone(),
                pps: (1.0 + margin) * pps,
            };
            let batch = &due[..most.clamp(1, due.len())];
            let offer = self
                .rates_for(&Vec::from_iter(batch.iter().map(|own| over(MARGIN[0], own))), &links);
            let is_sent = |own: &(usize, f64, usize)| {
                let least = over(MARGIN[1], own);
                load_on(&least, &offer) >= least.pps
            };
            let sent = Vec::from_iter(due.iter().map(is_sent));
            if 2 * sent.iter().filter(|&&is_sent| is_sent).count() < batch.len() {
                most = batch.len() / 2;
                if most == 0 {
                    due.remove(0);
                }
                continue;
            }
            let outcome = self.try_rates(mesh, &offer, Length::Promise).await?;
            self.lift_crowded_limits(mesh);
            for ((port, pps, tries), _) in due.iter_mut().zip(sent).filter(|own| own.1) {
                let port = &mut mesh.ports[*port].charted;
                let own = outcome.of(|path| port.paths.binary_search(&path).is_ok());
                let [sent, arrived] = [own.sum(|own| own.sent), own.sum(|own| own.arrived)];
                port.is_kept = least_of_a_mix(sent, arrived, self.aim.frame_spread) >= *pps;
                *tries += 1;
                // Its company may have been too much for a host, or for a link that is not known.
                most = if port.is_kept {
                    most
                } else {
                    most.min(offer.len().div_ceil(2 * port.paths.len()))
                };
            }
            due.retain(|&(port, _, tries)| !mesh.ports[port].charted.is_kept && tries < MOST_TRIES);
        }
        Ok(())
    }
}
