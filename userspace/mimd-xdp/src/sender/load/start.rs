//! The common start of a test from several senders.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use mimd_core::settings::Settings;

use super::workers::HEAD_START;
use crate::signals::Signals;

/// Handshakes begin this long before the start. A reflector forgets a flow that is idle for 30 s.
const HANDSHAKE_LEAD: f64 = 15.0;
/// Time to get the threads going.
const LAUNCH_LEAD: f64 = 0.05;
/// A sender that is late by up to this share of the run joins the schedule where it stands.
const MOST_LATE: f64 = 0.03;

/// The wall clock, in seconds since 1970.
pub fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

fn sleep_until(time: f64, signals: &Signals) {
    signals.sleep(|| Duration::from_secs_f64((time - now()).max(0.0)));
}

pub fn wait_for_handshakes(settings: &Settings, signals: &Signals) {
    if let Some(start) = settings.start_at {
        sleep_until(start - HANDSHAKE_LEAD, signals);
    }
}

/// Returns shortly before the start, or fails if that is long past.
pub fn wait_for_load(settings: &Settings, signals: &Signals) -> Result<()> {
    let Some(start) = settings.start_at else { return Ok(()) };
    let late = now() - start;
    ensure!(
        late <= MOST_LATE * settings.duration,
        "the handshakes ended {late:.1} s after --start-at, so no load was sent; give a later time"
    );
    sleep_until(start - LAUNCH_LEAD, signals);
    Ok(())
}

/// The run's time zero, as an instant and in seconds since 1970.
pub fn origin(start_at: Option<f64>) -> (Instant, f64) {
    let (instant, wall) = (Instant::now(), now());
    let start = start_at.unwrap_or(wall + HEAD_START.as_secs_f64());
    let gap = Duration::from_secs_f64((start - wall).abs());
    (if start > wall { instant + gap } else { instant.checked_sub(gap).unwrap_or(instant) }, start)
}
