//! One thread beside the workers, which samples round trips and follows next hops.

use std::{thread, time::Duration};

use crossbeam_channel::RecvTimeoutError;
use mimd_core::summary::Contact;

use super::{hops::Hops, placement, sampler::Sampler};
use crate::net::iface::Interface;

const TICK: Duration = Duration::from_millis(25);
const TICKS_PER_LOOK: u32 = 10;

/// Watches while `load` runs on `cores` and `nic`, and adds what it saw to `contacts`.
pub fn during<T>(
    mut sampler: Sampler,
    mut hops: Hops,
    cores: &[usize],
    nic: &Interface,
    contacts: &mut [Contact],
    load: impl FnOnce() -> T,
) -> T {
    let outcome = thread::scope(|scope| {
        let (running, ended) = crossbeam_channel::bounded::<()>(0);
        let (sampler, hops) = (&mut sampler, &mut hops);
        scope.spawn(move || {
            // A veth receives on the core that sent to it last. Samples from another core would move that
            // work away from a worker, which then overruns it.
            if nic.is_veth {
                placement::pin(cores[0]);
            } else {
                placement::avoid(cores);
            }
            for tick in
                (1..).take_while(|_| ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout))
            {
                sampler.tick();
                if tick % TICKS_PER_LOOK == 0
                    && let Err(error) = hops.look()
                {
                    log::debug!("cannot look at the next hops: {error}");
                }
            }
        });
        let outcome = load();
        drop(running);
        outcome
    });
    sampler.finish(contacts);
    for (target, hop) in hops.moved() {
        contacts[target].disturbance = Some(format!("its next hop {hop} changed its MAC"));
    }
    outcome
}
