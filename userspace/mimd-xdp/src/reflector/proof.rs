//! Lets an asker keep proving that it receives: the load carries a number that only this reflector
//! can make, and that changes with time, and orders must repeat it.

use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use crate::wire::{Ends, Grant, reverse::Order};

/// A proof changes this often.
const PERIOD: Duration = Duration::from_millis(500);
/// One counts for so many periods, since a slow link's queue may hold it for seconds.
const PERIODS: u32 = 16;
/// Load ends this long after the last new proof came back.
const CONSENT: Duration = Duration::from_millis(2500);

/// The secret behind a reflector's proofs: a key for the standard library's SipHash.
#[derive(Default)]
pub(super) struct Proofs(RandomState);

/// What is kept of the orders of one reverse flow.
#[derive(Debug, Default)]
pub(super) struct Standing {
    sequence: u32,
    /// The first period whose proof would be news.
    unproved: u32,
    consent_ends: Duration,
}

/// An order that is to be carried out.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Duty {
    pub ends: Ends,
    /// The asker's number for the flow.
    pub flow: u32,
    pub order: Order,
    /// For the load to carry.
    pub proof: u32,
    /// For how much longer it may have load. Without that it gets a mark, which is shorter than the order.
    pub consent: Duration,
}

impl Proofs {
    fn of(&self, Grant { slot, token }: Grant, period: u32) -> u32 {
        self.0.hash_one((slot, token, period)) as u32
    }

    /// Takes an order of the flow that has `standing`. One that is not newer than all before it does nothing.
    pub(super) fn judge(
        &self,
        standing: &mut Standing,
        (ends, flow): (Ends, u32),
        order: Order,
        now: Duration,
    ) -> Option<Duty> {
        if order.sequence <= standing.sequence {
            return None;
        }
        standing.sequence = order.sequence;
        let period = now.div_duration_f64(PERIOD) as u32;
        let mut news = standing.unproved.max((period + 1).saturating_sub(PERIODS))..=period;
        if let Some(proved) = news.rfind(|&period| self.of(order.grant, period) == order.proof) {
            (standing.unproved, standing.consent_ends) = (proved + 1, now + CONSENT);
        }
        let consent = standing.consent_ends.saturating_sub(now);
        Some(Duty { ends, flow, order, proof: self.of(order.grant, period), consent })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::frame::tests::route;

    /// Sends the orders of one flow, each with a sequence number, a proof and a time in milliseconds.
    fn asker() -> impl FnMut(u32, u32, u64) -> Option<Duty> {
        let (proofs, mut standing) = (Proofs::default(), Standing::default());
        let bytes = [&[0xd6][..], &[0; 13], &[0, 64], &[0; 16]].concat();
        move |sequence, proof, millis| {
            let order = Order { sequence, proof, ..Order::decode(&bytes).unwrap() };
            proofs.judge(&mut standing, (route().ends, 0), order, Duration::from_millis(millis))
        }
    }

    #[test]
    fn only_a_new_proof_gives_consent_and_only_for_a_time() {
        let mut order = asker();
        let first = order(1, 0, 0).unwrap();
        assert!(first.consent.is_zero());
        assert_eq!(order(2, first.proof, 100).unwrap().consent, CONSENT);
        let later = order(3, first.proof, 2600).unwrap();
        assert!(later.consent.is_zero(), "the same proof again shows nothing");
        assert_eq!(order(4, later.proof, 9000).unwrap().consent, CONSENT);
    }

    #[test]
    fn a_proof_that_was_kept_for_long_is_worthless() {
        let mut order = asker();
        let proof = order(1, 0, 0).unwrap().proof;
        assert!(order(2, proof, 8000).unwrap().consent.is_zero());
    }

    #[test]
    fn an_order_that_is_replayed_or_overtaken_does_nothing() {
        let mut order = asker();
        let proof = order(5, 0, 0).unwrap().proof;
        assert_eq!([order(5, proof, 1), order(4, proof, 2)], [None, None]);
    }
}
