//! A cap on the total rate, shared between workers once a round.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

/// One worker's handle on the cap.
#[derive(Debug)]
pub(super) struct CapShare {
    cap: f64,
    worker: usize,
    claims: Arc<[Claim]>,
}

/// Rates as `f64` bits. Each claim has a cache line to itself, and one writer.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Claim {
    wanted: AtomicU64,
    granted: AtomicU64,
}

impl CapShare {
    pub(super) fn split(cap: f64, workers: usize) -> impl Iterator<Item = Self> {
        let claims: Arc<[Claim]> = (0..workers).map(|_| Claim::default()).collect();
        (0..workers).map(move |worker| Self { cap, worker, claims: claims.clone() })
    }

    /// The share of `wanted` that may be sent. Like a fair link, the cap takes the same share from
    /// every worker; a worker waits for the others to give way before it takes more.
    pub(super) fn admit(&self, wanted: f64) -> f64 {
        let own = &self.claims[self.worker];
        let total = |field: fn(&Claim) -> &AtomicU64| -> f64 {
            self.claims.iter().map(|claim| f64::from_bits(field(claim).load(SeqCst))).sum()
        };
        own.wanted.store(wanted.to_bits(), SeqCst);
        let fair = wanted * (self.cap / total(|claim| &claim.wanted)).min(1.0);
        // Claim first and look second, so that two workers cannot both take the same room.
        own.granted.store(fair.to_bits(), SeqCst);
        let granted = (fair - (total(|claim| &claim.granted) - self.cap).max(0.0)).max(0.0);
        own.granted.store(granted.to_bits(), SeqCst);
        if wanted > 0.0 { granted / wanted } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_share_the_cap_in_proportion_and_never_exceed_it() {
        let shares: Vec<_> = CapShare::split(100.0, 2).collect();
        assert_eq!(shares[0].admit(80.0), 1.0);
        assert_eq!(shares[1].admit(320.0) * 320.0, 20.0);
        assert_eq!(shares[0].admit(80.0), 0.25);
        assert_eq!(shares[1].admit(320.0), 0.25);
    }
}
