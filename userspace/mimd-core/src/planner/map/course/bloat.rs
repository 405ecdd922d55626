//! `--bufferbloat`: in place of the hold, a rest, and then load that fills buffers on purpose.

use std::ops::Range;

use super::Course;
use crate::{
    control::Adjustment,
    evidence::Bloat,
    ledger::FlowProgress,
    planner::map::{
        flows::Flows,
        outcome::{Offer, scaled},
        running::Halt,
    },
};

/// Trials end by this share of the run, since a buffer of a second takes a second to fill, and two to be seen full.
pub(super) const TRIALS_SHARE: f64 = 0.28;
/// The seconds without load.
const REST: f64 = 0.5;
/// Those of each load where the duration is open.
const LOAD: f64 = 4.0;
/// So many times what a link carries fills its buffer in the time that it holds, and so many times keeps it full.
const FILLING: f64 = 2.0;
const FULL: f64 = 1.04;
/// A load that neither waits nor is lost for so many seconds, besides its feedback delay, is doubled.
const UNHINDERED: f64 = 0.2;
/// A full buffer drops some of so many packets.
const WATCHED_PACKETS: f64 = 200.0;
/// So many lost packets, and this share beyond background loss, show a buffer that overflows.
const OVERFLOW: (f64, f64) = (5.0, 0.02);

/// Where a target's counts stood at some time. Its flows are heard at different moments, so the times are their means.
#[derive(Debug, Clone, Copy)]
struct Counts {
    until: f64,
    arrived_at: f64,
    sent: f64,
    lost: f64,
}

impl Counts {
    fn of(flows: &Flows, target: usize) -> Self {
        let [until, arrived_at] =
            [|flow: &FlowProgress| flow.until, |flow: &FlowProgress| flow.arrived_at]
                .map(|time| flows.mean(target, time));
        let [sent, lost] = flows.counted(target);
        Self { until, arrived_at, sent, lost }
    }
}

/// A target whose buffer is being filled.
#[derive(Debug)]
struct Filling {
    target: usize,
    since: f64,
    /// Once its load is being counted.
    first: Option<Counts>,
    /// Whether its buffer has overflowed, and is being kept full.
    is_full: bool,
}

impl Course {
    pub(super) async fn bloat(&mut self) -> Result<(), Halt> {
        let rates = self.plan().rates;
        let tester = &mut self.explorer.prober.tester;
        (tester.deadline, tester.allowance.kept) = (f64::INFINITY, 0.0);
        let drained_at = tester.drained_at.max(tester.running.now());
        tester.wait(f64::INFINITY, |_, now| now > drained_at + REST).await?;
        let bloat = Bloat { idle: drained_at..self.now(), ..Bloat::default() };
        let prober = &mut self.explorer.prober;
        prober.targets.iter_mut().for_each(|target| target.bloat = Some(bloat.clone()));
        prober.tester.running.exchange().wishes.insists = true;
        for index in prober.tester.flows.drop_spares() {
            self.tell(Adjustment::Retire { index });
        }

        let mut loads = Vec::from_iter(self.ways.iter().map(|way| way.1.clone()));
        loads.extend((loads.len() > 1).then(|| loads.concat()));
        let mut caps = Offer::new();
        for (place, targets) in loads.iter().enumerate() {
            caps.retain(|target, _| targets.contains(target));
            let mut new = scaled(&rates, FILLING);
            new.retain(|target, pps| {
                targets.contains(target) && !caps.contains_key(target) && *pps > 0.0
            });
            let (tester, left) = (&self.explorer.prober.tester, (loads.len() - place) as f64);
            let most = if self.settings.auto { left * LOAD } else { f64::INFINITY };
            let affordable = tester.allowance.seconds_of(&tester.flows, &rates) / FILLING;
            let seconds = most.min(affordable).min(self.settings.duration - self.now()) / left;
            let time = self.now()..self.now() + seconds;
            for &target in targets {
                let bloat = self.explorer.prober.targets[target].bloat.get_or_insert_default();
                *if place < self.ways.len() { &mut bloat.alone } else { &mut bloat.both } =
                    Some(time.clone());
            }
            // The result describes what follows the last pause.
            self.tell(Adjustment::PauseRule);
            self.tell(Adjustment::ResumeRule);
            self.fill_buffers(&mut caps, new, time).await?;
        }
        Ok(())
    }

    /// Adds the `new` rates to `caps`, and lowers each once its buffer overflows.
    async fn fill_buffers(
        &mut self,
        caps: &mut Offer,
        mut new: Offer,
        time: Range<f64>,
    ) -> Result<(), Halt> {
        let begin =
            |&target: &usize| Filling { target, since: time.start, first: None, is_full: false };
        let mut filling = Vec::from_iter(new.keys().map(begin));
        self.cap(Some(caps));
        while self.now() < time.end {
            if !new.is_empty() {
                caps.append(&mut new);
                self.cap(Some(caps));
            }
            let (now, tester) = (self.now(), &mut self.explorer.prober.tester);
            // The rule would give way to an AQM's drops.
            tester.restart(caps);
            tester.wait(f64::INFINITY, |_, time| time > now).await?;
            for own in &mut filling {
                let last = Counts::of(&tester.flows, own.target);
                own.first = own.first.or((last.until > own.since).then_some(last));
                let Some(first) = own.first else { continue };
                let (sent, lost) = (last.sent - first.sent, last.lost - first.lost);
                let (sending, arriving) =
                    (last.until - first.until, last.arrived_at - first.arrived_at);
                let background = tester.background_loss(own.target);
                let next = if own.is_full {
                    if sending < UNHINDERED || sent < WATCHED_PACKETS {
                        continue;
                    }
                    // A sender that was held up has let it drain.
                    own.is_full = lost > background * sent;
                    // So long a count is closer than the first, even while the queue shrinks.
                    let passed =
                        (sent - lost) / arriving.max(sending / FILLING) / (1.0 - background);
                    if own.is_full { FULL * passed } else { FILLING * caps[&own.target] }
                } else if lost > OVERFLOW.0 + (OVERFLOW.1 + 2.0 * background) * sent {
                    own.is_full = true;
                    FULL * (sent - lost) / arriving.max(sending) / (1.0 - background)
                } else if sending > UNHINDERED && arriving < FULL * sending {
                    FILLING * sent / sending
                } else {
                    continue;
                };
                new.insert(own.target, next.min(FILLING * caps[&own.target]));
                (own.since, own.first) = (now, None);
            }
            self.chart.was_held |= filling.iter().all(|own| own.is_full);
        }
        Ok(())
    }
}
