//! What the hosts themselves did to a test: load that stayed in one, passed its shaper by, or met another run.

use super::{Contact, Observed, limit, nic};
use crate::{
    evidence::{Discovery, Doubt, End, RunFault, Scouting, Survey},
    result::{Finding, RunResult, State, Transport},
};

impl Contact {
    /// Whether its reflector's host dropped a part of the `lost` packets that matters.
    pub(super) fn dropped_some_of(&self, lost: u64) -> bool {
        self.reflector_drops.is_some_and(|drops| limit::explains(drops, lost))
    }
}

impl Observed {
    pub(super) fn met_other_run(&self) -> bool {
        self.targets.iter().any(|contact| contact.met_other_run)
            || nic::has(&self.earlier_findings, Finding::OTHER_RUN)
    }

    pub(super) fn lost_its_link(&self) -> bool {
        self.faults.iter().any(|fault| matches!(fault, RunFault::LinkDown(_)))
    }

    pub(crate) fn lost_by_target(&self) -> Vec<u64> {
        let mut lost = vec![0.0; self.targets.len()];
        self.flows.iter().for_each(|flow| lost[flow.plan.target] += flow.totals.lost);
        lost.into_iter().map(|packets| packets as u64).collect()
    }

    /// By target, the times from which next to nothing of some flow arrived.
    pub(super) fn outage_starts(&self) -> Vec<Vec<f64>> {
        let mut starts = vec![Vec::new(); self.targets.len()];
        for flow in &self.flows {
            starts[flow.plan.target]
                .extend(flow.gaps.iter().chain(&flow.outage).map(|time| time.start));
        }
        starts
    }

    /// Forgets what `survey` made of the targets whose packets a host lost. To scouts their flows look limited.
    pub(super) fn discount(&self, survey: &mut Survey) {
        let is_troubled = |(contact, lost): (&Contact, u64)| {
            self.lost_its_link() || !contact.faults.is_empty() || contact.dropped_some_of(lost)
        };
        let troubled =
            Vec::from_iter(self.targets.iter().zip(self.lost_by_target()).map(is_troubled));
        for (scouting, _) in survey.scouting.iter_mut().zip(&troubled).filter(|(_, is)| **is) {
            *scouting = Scouting::default();
        }
    }
}

pub(super) fn discoveries(run: &Observed) -> Vec<Discovery> {
    let targets = |is_meant: fn(&Contact) -> bool| {
        let meant = (0..run.targets.len()).filter(|&target| is_meant(&run.targets[target]));
        Some(Vec::from_iter(meant)).filter(|meant| !meant.is_empty())
    };
    let with_xdp = run.sender.as_ref().filter(|sender| sender.backend == Transport::AfXdp);
    let found = [
        targets(|contact| contact.is_own_host).map(Discovery::OwnHost),
        targets(|contact| contact.met_other_run).map(Discovery::OtherRun),
        with_xdp
            .and_then(|sender| sender.shaper.clone())
            .map(|shaper| Discovery::ShaperBypassed(End::Sender, Some(shaper))),
        targets(|contact| contact.bypasses_shaper && contact.refusal.is_none())
            .map(|targets| Discovery::ShaperBypassed(End::Reflector(targets), None)),
    ];
    found.into_iter().flatten().collect()
}

/// Whether some of the load never left the machine that sent it.
pub(super) fn stayed_here(result: &RunResult) -> bool {
    let own = result.findings.iter().filter(|finding| finding.kind == Finding::OWN_HOST);
    own.flat_map(|finding| &finding.targets).any(|name| {
        result
            .targets
            .iter()
            .any(|target| target.state != State::Unreachable && target.name == *name)
    })
}

/// Why it would promise nothing to other traffic that `pps` were delivered.
pub(super) fn doubt_on(result: &RunResult, pps: f64) -> Option<Doubt> {
    let mut shapers =
        result.findings.iter().filter(|finding| finding.kind == Finding::SHAPER_BYPASSED);
    if stayed_here(result) {
        Some(Doubt::OwnHost)
    } else {
        shapers
            .any(|shaper| shaper.shaper_pps.is_none_or(|most| most < pps))
            .then_some(Doubt::Shaper)
    }
}
