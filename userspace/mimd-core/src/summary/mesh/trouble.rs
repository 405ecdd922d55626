//! Which host is to blame for paths that were not measured.

use super::{own_drops, paths_of_hosts};
use crate::{
    evidence::{HostTrouble, RunNote},
    result::HostResult,
    summary::{Observed, notes::fold},
    target::Load,
    words,
};

/// By host. One whose paths all failed, to or from hosts that have good ones, has a trouble of its own.
pub(in crate::summary) fn troubles(run: &Observed) -> Vec<Option<HostTrouble>> {
    let known = |host: usize| run.hosts.get(host).and_then(|host| host.trouble.clone());
    // By path, whether it had load, and whether it answered to the end.
    let mut fates = vec![(false, true); run.targets.len()];
    for flow in &run.flows {
        fates[flow.plan.target] = (true, fates[flow.plan.target].1 && flow.silent_from.is_none());
    }
    let is_good =
        |&path: &usize| fates[path] == (true, true) || run.targets[path].max_frame_size.is_some();
    let [sent, received] = paths_of_hosts(run);
    let trouble = |host: usize| {
        let ends = |path: usize| {
            run.targets[path].load.mesh.as_ref().map_or([host; 2], |own| [own.from, own.to])
        };
        let mut inbound =
            received[host].iter().filter(|&&path| known(ends(path)[0]).is_none()).peekable();
        let is_reached = |&&path: &&usize| received[ends(path)[1]].iter().any(is_good);
        let mut outbound = sent[host].iter().filter(is_reached).peekable();
        let (first_in, first_out) = (inbound.peek().copied(), outbound.peek().copied());
        let failed = first_in
            .filter(|_| !inbound.any(is_good))
            .or(first_out.filter(|_| !outbound.any(is_good)))?;
        let contact = &run.targets[*failed];
        Some(match contact.refusal.clone() {
            _ if fates[*failed].0 => HostTrouble::Silent,
            Some(cause) if ends(*failed)[0] == host => HostTrouble::CutOff(cause),
            Some(cause) => HostTrouble::Closed { port: contact.address?.port(), cause },
            None => return None,
        })
    };
    (0..sent.len()).map(|host| known(host).or_else(|| trouble(host))).collect()
}

/// Whether a host at either end of the path of `load` has one of the `troubles`.
pub(in crate::summary) fn is_explained(troubles: &[Option<HostTrouble>], load: &Load) -> bool {
    load.mesh
        .as_ref()
        .is_some_and(|path| troubles[path.from].is_some() || troubles[path.to].is_some())
}

/// What is to be said of `hosts`, their troubles first.
pub(super) fn notes(run: &Observed, hosts: &[HostResult]) -> Vec<String> {
    let mut notes = Vec::from_iter(hosts.iter().filter_map(|host| host.trouble.clone()));
    for ((host, contact), drops) in hosts.iter().zip(&run.hosts).zip(own_drops(run)) {
        let own = [
            contact.disturbance.clone().map(RunNote::Disturbed),
            (drops > 0).then_some(RunNote::OwnDrops(drops, run.settings.direction)),
            contact.sender.as_ref().and_then(|sender| sender.cpu_quota).map(RunNote::CpuQuota),
        ];
        notes.extend(own.iter().flatten().map(|note| words::at_host(&host.name, note)));
    }
    fold(&mut notes);
    notes
}
