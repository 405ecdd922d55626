//! How many workers there are, and the core of each.

use anyhow::Result;

use super::job::Tuning;
use crate::{
    cores::{CoreClaims, allowed_cores},
    exit::bad_usage,
    net::sysfs,
};

/// The workers' cores, which other senders on this host keep off while this lives.
pub struct Placement {
    pub cores: Vec<usize>,
    claims: CoreClaims,
}

impl Placement {
    /// For a NIC with `queues` queues, whose NUMA node has the cores `local`.
    pub fn choose(queues: u32, local: &[usize], tuning: &Tuning) -> Result<Self> {
        let (allowed, claims) = (allowed_cores(), CoreClaims::open());
        let wanted = tuning.workers(queues);
        let mut cores = match &tuning.cores {
            Some(asked) => {
                if let Some(core) = asked.iter().find(|core| !allowed.contains(core)) {
                    bad_usage!(
                        "--cores names core {core}, which this process may not use; choose among {}",
                        sysfs::format_list(&allowed)
                    );
                }
                asked.iter().take(wanted).for_each(|&core| claims.take(core));
                asked.clone()
            }
            None => claim_free(&claims, &allowed, local, wanted, tuning.queues.is_some()),
        };
        // Two workers on one core would only take turns, so that needs asking for.
        let workers = if tuning.queues.is_some() { wanted } else { wanted.min(cores.len()) };
        cores = cores.into_iter().cycle().take(workers).collect();
        Ok(Self { cores, claims })
    }

    /// The same for workers that are not to be pinned, and so claim no core.
    pub fn unpinned(queues: u32, tuning: &Tuning) -> Self {
        let allowed = allowed_cores();
        let workers = tuning.workers(queues.min(allowed.len() as u32));
        Self {
            cores: allowed.into_iter().cycle().take(workers).collect(),
            claims: CoreClaims::open(),
        }
    }

    /// Takes cores for so many `workers`: free ones, and if those are too few, its own again.
    pub fn grow(&mut self, workers: usize) {
        let others = allowed_cores().into_iter().rev().filter(|core| !self.cores.contains(core));
        let wanted = workers.saturating_sub(self.cores.len());
        let free = Vec::from_iter(others.filter(|&core| self.claims.try_take(core)).take(wanted));
        self.cores.extend(free);
        let count = workers.max(self.cores.len());
        self.cores = self.cores.iter().copied().cycle().take(count).collect();
    }

    /// Gives up the cores past the first `workers`, which have no flow to drive.
    pub fn keep(&mut self, workers: usize) {
        for core in self.cores.split_off(workers.min(self.cores.len())) {
            if !self.cores.contains(&core) {
                self.claims.release(core);
            }
        }
    }
}

/// Up to `wanted` cores that no other sender has, or shared ones if none is free. Cores of another
/// NUMA node are taken only to have one at all, or to have as many as the user `insists` on.
fn claim_free(
    claims: &CoreClaims,
    allowed: &[usize],
    local: &[usize],
    wanted: usize,
    insists: bool,
) -> Vec<usize> {
    let [near, far] = preferred(allowed, local);
    let free = |cores: &[usize], most: usize| -> Vec<usize> {
        cores.iter().copied().filter(|&core| claims.try_take(core)).take(most).collect()
    };
    let mut cores = free(&near, wanted);
    cores.extend(free(&far, if insists { wanted } else { 1 }.saturating_sub(cores.len())));
    if cores.is_empty() {
        log::warn!(
            "notice: other senders use every core, so this one shares theirs and may be held up; give each fewer with --queues"
        );
        return [near, far].concat();
    }
    cores
}

/// The cores of the NIC's NUMA node, which are all if it has none, and the others. Core 0 takes most
/// of the machine's own interrupts, so the highest come first.
fn preferred(allowed: &[usize], local: &[usize]) -> [Vec<usize>; 2] {
    let (near, far): (Vec<usize>, Vec<usize>) =
        allowed.iter().rev().partition(|core| local.contains(core));
    if near.is_empty() { [far, near] } else { [near, far] }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Numbers that no machine's senders claim.
    fn numbered(from: usize, cores: &[usize]) -> Vec<usize> {
        cores.iter().map(|core| (std::process::id() as usize) << 8 | from | core).collect()
    }

    #[test]
    fn the_nics_own_node_comes_first_and_core_0_last() {
        let of = |cores: &[usize]| numbered(0, cores);
        let chosen = |local: &[usize], insists| {
            claim_free(&CoreClaims::open(), &of(&[0, 1, 2, 3, 4, 5]), &of(local), 4, insists)
        };
        assert_eq!(chosen(&[0, 1, 2], false), of(&[2, 1, 0]));
        assert_eq!(chosen(&[0, 1, 2], true), of(&[2, 1, 0, 5]));
        assert_eq!(chosen(&[], false), of(&[5, 4, 3, 2]));
    }

    #[test]
    fn senders_take_different_cores_while_there_are_any() {
        let (cores, senders) = (numbered(16, &[0, 1]), [(); 3].map(|()| CoreClaims::open()));
        let chosen =
            senders.each_ref().map(|claims| claim_free(claims, &cores, &cores[1..], 1, false)[0]);
        assert_eq!(chosen, [cores[1], cores[0], cores[1]]);
        senders[1].release(cores[0]);
        assert_eq!(claim_free(&senders[2], &cores, &[], 2, false), [cores[0]]);
    }
}
