//! Targets that fall silent before or in a trial: starved by others, blocked by a flood guard, or gone.

use super::Course;
use crate::{
    evidence::{Block, MapGap, OwnLimit},
    packing::Constraint,
    planner::{
        map::{
            flows::{Flow, Flows},
            running::Halt,
        },
        silence::{SILENT_SECONDS, is_overdue},
    },
};

/// A target that has fallen silent is waited for so many seconds.
const LONGEST_BLOCK: f64 = 0.7;

pub(super) fn is_silent(flow: &Flow, now: f64) -> bool {
    flow.progress.until > 0.0
        && flow.plan.stop > now
        && is_overdue(now - flow.heard_at, flow.progress.cycle)
}

impl Course {
    /// A target that others starved under the rule answers once that is paused. One that does not may be blocked.
    pub(super) async fn hear_the_silent(&mut self) -> Result<(), Halt> {
        let tester = &mut self.explorer.prober.tester;
        let paused_at = tester.running.now();
        let silent = |flows: &Flows| {
            let is_unheard = |flow: &&Flow| is_silent(flow, paused_at);
            Vec::from_iter(flows.carriers().filter(is_unheard).map(|flow| flow.plan.target))
        };
        let seconds = SILENT_SECONDS + tester.flows.most(|flow| flow.least_delay);
        tester.wait(seconds, |flows, _| silent(flows).is_empty()).await?;
        let mut targets = silent(&tester.flows);
        targets.dedup();
        for target in targets {
            self.give_way(Halt::Silent(target)).await?;
        }
        Ok(())
    }

    /// Waits for a silent target. One that comes back may have met a guard, and is kept under what it survived.
    pub(super) async fn wait_for(&mut self, target: usize, has_lost_all: bool) -> Result<(), Halt> {
        let prober = &mut self.explorer.prober;
        let (now, first) = (prober.tester.running.now(), prober.tester.flows.open(target)[0]);
        let before = prober.tester.flows.counted(target);
        let seconds = LONGEST_BLOCK + prober.tester.flows.get(first).progress.least_delay;
        let is_back =
            prober.tester.wait(seconds, |flows, _| flows.get(first).progress.until > now).await;
        let [sent, lost] = prober.tester.flows.counted(target);
        if is_back == Ok(true)
            && !has_lost_all
            && !Block::may_explain(sent - before[0], lost - before[1])
        {
            return Ok(());
        }
        // A path may go down for a moment by chance, and a guard blocks it again.
        if is_back == Ok(true) && self.fell_silent.insert(target) {
            return Ok(());
        }
        let pps = std::mem::take(&mut prober.highest[target]);
        if pps > 0.0 {
            let safe =
                Some(prober.survived[target]).filter(|&safe| safe > 0.0).unwrap_or(pps / 2.0);
            prober.survived[target] = safe / 2.0;
            let limit = Constraint { targets: vec![target], pps: safe };
            prober.known.own_limits.push((limit, OwnLimit::Guard));
            let lifted_at = (is_back == Ok(true)).then(|| prober.tester.running.now());
            self.chart.blocks.retain(|block| block.target != target);
            self.chart.blocks.push(Block { was_alone: true, ..Block::new(target, pps, lifted_at) });
        }
        if is_back != Ok(true) {
            prober.values[target] = 0.0;
            self.chart.gap = Some(MapGap::Missing(self.loads[target].name.clone()));
        }
        is_back.map(drop)
    }
}
