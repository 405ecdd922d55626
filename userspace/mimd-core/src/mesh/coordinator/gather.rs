//! Puts what the hosts observed together, as if one had sent it all.

use super::{Channels, Coordinator};
use crate::{
    evidence::HostTrouble,
    ledger::{FlowRecord, Ledger, Totals},
    mesh::remote::Stage,
    summary::{HostContact, Observed},
    target::{Side, paths_by_host},
};

impl<C: Channels> Coordinator<C> {
    pub(super) fn gather(&mut self, observed: &mut Observed) {
        let duration = observed.settings().duration;
        let most_flows = self.hosts.iter().map(|host| host.flows.len()).max().unwrap_or(0);
        let (ledger, mut ends) = (Ledger::new(duration, most_flows), Vec::new());
        for (remote, &address) in self.hosts.iter_mut().zip(&self.addresses) {
            let mut host =
                HostContact { address, trouble: remote.trouble.clone(), ..Default::default() };
            if let Stage::Done(account) = std::mem::take(&mut remote.stage) {
                ends.extend(
                    (!account.flows.is_empty()).then(|| account.elapsed.clamp(0.0, duration)),
                );
                observed.other_bytes += account.bytes.max(0.0);
                (host.sender, host.disturbance) = (account.sender, account.disturbance);
                for (&path, target) in remote.paths.iter().zip(account.targets) {
                    target.fill(&mut observed.targets[path], duration);
                }
                let mut unread =
                    Vec::from_iter(remote.flows.iter().map(|index| self.flows.get(index)));
                for flow in account.flows {
                    if let Some(planned) = unread.get_mut(flow.plan.index).and_then(Option::take) {
                        observed.flows.push(flow.read(planned.plan, ledger.clone(), duration));
                    }
                }
            } else if let Some(HostTrouble::Lost { at, .. }) = remote.trouble {
                // Its ledgers went with it.
                for flow in remote.flows.iter().filter_map(|index| self.flows.get(index)) {
                    observed.flows.extend(flow.progress.map(|last| FlowRecord {
                        totals: Totals {
                            sent: last.acked + 1.0,
                            acked: last.acked,
                            lost: last.lost,
                            polls: 0,
                        },
                        silent_from: Some(at.min(duration)),
                        ..FlowRecord::new(flow.plan, ledger.clone())
                    }));
                }
            }
            observed.hosts.push(host);
        }
        observed.elapsed = common_end(ends);
        observed.interrupted = self.channels.is_interrupted();
        for (contact, path) in observed.targets.iter_mut().zip(&self.loads) {
            contact.address = path.mesh.as_ref().and_then(|path| self.addresses[path.to]);
        }
        share_out_drops(observed);
    }
}

/// When the first of the hosts that were told to ended its load, which they do at nearly the same time.
fn common_end(ends: Vec<f64>) -> f64 {
    let last = ends.iter().copied().fold(0.0, f64::max);
    ends.into_iter().filter(|&end| end > last - 1.0).fold(last, f64::min)
}

/// A reflector tells each sender what it has dropped of all. Each path is given its share by what it lost.
fn share_out_drops(observed: &mut Observed) {
    let lost = observed.lost_by_target();
    for paths in paths_by_host(observed.targets.iter().map(|contact| &contact.load), Side::In) {
        let all: f64 = paths.iter().map(|&path| lost[path] as f64).sum();
        for path in paths {
            let share = lost[path] as f64 / all.max(1.0);
            let drops = &mut observed.targets[path].reflector_drops;
            *drops = drops.map(|drops| (drops as f64 * share).round() as u64);
        }
    }
}
