//! Turns SIGINT, SIGTERM, SIGQUIT and SIGHUP into a flag, so that a run can end in order.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

#[derive(Debug, Clone, Default)]
pub struct Signals(Arc<AtomicUsize>);

impl Signals {
    pub fn catch() -> Result<Self> {
        let signals = Self::default();
        let hangup = (!hangup_is_ignored()).then_some(SIGHUP);
        for signal in [SIGINT, SIGTERM, SIGQUIT].into_iter().chain(hangup) {
            signal_hook::flag::register_usize(signal, signals.0.clone(), signal as usize)
                .context("cannot catch signals")?;
        }
        Ok(signals)
    }

    /// Acts as if SIGINT had arrived. A terminal in raw mode sends Ctrl-C as a key.
    pub fn interrupt(&self) {
        self.0.store(SIGINT as usize, Relaxed);
    }

    /// Sleeps until no time is `left`, or a signal arrives.
    pub fn sleep(&self, left: impl Fn() -> Duration) {
        while self.received().is_none() && !left().is_zero() {
            thread::sleep(left().min(Duration::from_millis(50)));
        }
    }

    /// The number of the signal that arrived, if one has.
    pub fn received(&self) -> Option<u8> {
        Some(self.0.load(Relaxed) as u8).filter(|&number| number != 0)
    }
}

/// `nohup` ignores SIGHUP for us, and means it.
fn hangup_is_ignored() -> bool {
    crate::process_status::status_mask("SigIgn").is_some_and(|mask| mask >> (SIGHUP - 1) & 1 == 1)
}
