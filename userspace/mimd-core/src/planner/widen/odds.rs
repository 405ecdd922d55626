//! Wald's sequential test of whether one scout is spared.

use crate::{evidence::ScoutLosses, ledger::FlowProgress};

/// Scouts tell nothing while their target loses less.
pub(super) const LEAST_LOSS: f64 = 0.005;
/// A spared scout loses this share of what its target does, besides background loss.
const SPARED: f64 = 0.2;
/// The logarithms of the odds at which a scout is called spared, and not. The first keeps false alarms
/// to one in 60,000 scouts; a spared one that is missed has many fellows.
const ODDS_SPARED: f64 = 11.0;
const ODDS_ALIKE: f64 = -3.0;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Test {
    /// The scout's counts when they were last looked at.
    acked: f64,
    lost: f64,
    log_odds: f64,
    /// What it sends just now.
    pub(super) pps: f64,
    pub(super) is_over: bool,
}

impl Test {
    /// The packets that show a scout to be spared, if it loses none while its target loses `loss`.
    pub(super) fn packets(loss: f64) -> f64 {
        ODDS_SPARED / (1.0 - SPARED) / loss
    }

    pub(super) fn is_sending(&self) -> bool {
        self.pps > 0.0
    }

    /// Takes the scout's counts, after a time in which its target lost `loss`, of which `background`
    /// does not depend on load. Returns what they add to the losses of its target's scouts.
    pub(super) fn weigh(&mut self, now: &FlowProgress, loss: f64, background: f64) -> ScoutLosses {
        let (packets, lost) = (now.acked - self.acked, now.lost - self.lost);
        (self.acked, self.lost) = (now.acked, now.lost);
        if loss < background + LEAST_LOSS {
            return ScoutLosses::default();
        }
        let if_spared = background + SPARED * (loss - background);
        self.log_odds += lost * (if_spared / loss).ln() + packets * (loss - if_spared);
        ScoutLosses { lost, if_alike: packets * loss, in_background: packets * background }
    }

    /// Ends the test if the odds allow it, and then says whether the scout was spared.
    pub(super) fn conclude(&mut self) -> Option<bool> {
        if self.is_over || (ODDS_ALIKE..ODDS_SPARED).contains(&self.log_odds) {
            return None;
        }
        (self.is_over, self.pps) = (true, 0.0);
        Some(self.log_odds > 0.0)
    }

    /// How much of a scout that was found alike it is worth so far.
    pub(super) fn alike_so_far(&self) -> f64 {
        if self.is_over { 0.0 } else { self.log_odds / ODDS_ALIKE }
    }

    pub(super) fn forget(&mut self) {
        self.log_odds = 0.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn odds(packets: f64, lost: f64, loss: f64, background: f64) -> f64 {
        let mut test = Test::default();
        test.weigh(
            &FlowProgress { acked: packets, lost, ..FlowProgress::default() },
            loss,
            background,
        );
        test.log_odds
    }

    #[test]
    fn a_scout_is_spared_after_thirty_whole_packets_and_alike_after_a_few_lost() {
        assert!(odds(27.0, 0.0, 0.5, 0.0) < ODDS_SPARED && odds(28.0, 0.0, 0.5, 0.0) > ODDS_SPARED);
        assert!(odds(8.0, 4.0, 0.5, 0.0) < ODDS_ALIKE);
    }

    #[test]
    fn background_loss_neither_hides_a_spared_scout_nor_makes_one() {
        assert!(odds(1000.0, 50.0, 0.15, 0.05) > ODDS_SPARED);
        assert_eq!(odds(1000.0, 0.0, 0.052, 0.05), 0.0);
    }
}
