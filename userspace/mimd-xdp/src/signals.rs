//! Turns SIGINT, SIGTERM and SIGHUP into a flag, so that a run can end in order.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

#[derive(Debug, Clone, Default)]
pub struct Signals(Arc<AtomicUsize>);

impl Signals {
    pub fn catch() -> Result<Self> {
        let signals = Self::default();
        let hangup = (!hangup_is_ignored()).then_some(SIGHUP);
        for signal in [SIGINT, SIGTERM].into_iter().chain(hangup) {
            signal_hook::flag::register_usize(signal, signals.0.clone(), signal as usize)
                .context("cannot catch signals")?;
        }
        Ok(signals)
    }

    /// The number of the signal that arrived, if one has.
    pub fn received(&self) -> Option<u8> {
        Some(self.0.load(Relaxed) as u8).filter(|&number| number != 0)
    }
}

/// `nohup` ignores SIGHUP for us, and means it.
fn hangup_is_ignored() -> bool {
    crate::net::privileges::status_mask("SigIgn").is_some_and(|mask| mask >> (SIGHUP - 1) & 1 == 1)
}
