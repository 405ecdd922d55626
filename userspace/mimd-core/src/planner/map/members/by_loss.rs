//! The quick way to a link's targets, where it has one queue for all: they lose alike.

use super::{ALIKE, GIVEN_UP, GUEST, HOLD, Search};
use crate::planner::map::{
    fill::FIRM_PUSH,
    outcome::{BEYOND_CHANCE, Offer, Outcome, Passage},
    prober::{MOST_STRETCH, OVERLOADED},
    running::Halt,
};

/// A guest should meet so many losses in half a trial, if it is on the link.
const GUEST_LOSSES: f64 = 12.0;
/// A trial is run up to so many times, until no guest is in doubt.
const MOST_POOLED: usize = 3;

/// What a guest's loss says.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Loss {
    None,
    Alike,
    /// It loses, and not as the hosts do: another link is full, or the queue is not shared.
    Other,
    TooFewPackets,
}

/// Compares what a guest lost with the `shortfall` of the hosts.
fn loss_of(guest: &Passage, shortfall: f64) -> Loss {
    let (lost, noise) = (guest.shortfall(), guest.variance.sqrt() / guest.sent);
    let spread = noise.hypot((shortfall / guest.packets.max(1.0)).sqrt());
    let (surely, could_be_alike) =
        (guest.sure_shortfall(), (shortfall - lost) < BEYOND_CHANCE * spread);
    if guest.sent <= 0.0 {
        Loss::TooFewPackets
    } else if surely > 0.0 && ALIKE.contains(&(lost / shortfall)) {
        Loss::Alike
    } else if could_be_alike && lost < ALIKE.end * shortfall + BEYOND_CHANCE * spread {
        Loss::TooFewPackets
    } else if surely > OVERLOADED.min(shortfall / 4.0) {
        Loss::Other
    } else {
        Loss::None
    }
}

impl Search<'_> {
    /// In a shared queue, those on the link lose alike, which one trial shows of any number of guests.
    /// Returns the targets that this leaves in doubt.
    pub(super) async fn by_loss(&mut self, others: Vec<usize>) -> Result<Vec<usize>, Halt> {
        let mut losers = None;
        // The second try is gentler, in case the first overflowed a slightly wider link too.
        for (push, part) in [(FIRM_PUSH, 1.0), (HOLD, 0.3)] {
            let light = |&guest: &usize| {
                (guest, part * self.prober.light[&guest].min(GUEST * self.filled.pps))
            };
            let offer = self.with(self.hosts(push), others.iter().map(light).collect());
            let (outcome, losses) = self.losses(&offer, &others).await?;
            let those = |wanted: Loss| {
                others
                    .iter()
                    .zip(&losses)
                    .filter(move |&(_, &loss)| loss == wanted)
                    .map(|(&guest, _)| guest)
            };
            let (alike, unsure): (Vec<usize>, Vec<usize>) =
                (those(Loss::Alike).collect(), those(Loss::TooFewPackets).collect());
            let on_link =
                outcome.of(|target| self.is_host(target) || alike.binary_search(&target).is_ok());
            let tolerance = on_link.tolerance().max(self.filled.outcome.tolerance() / 2.0);
            let excess = on_link.total() - self.filled.pps;
            let hosts = outcome.of(|target| self.is_host(target));
            let is_unlike = |host: &Passage| {
                !matches!(loss_of(host, hosts.shortfall()), Loss::Alike | Loss::TooFewPackets)
            };
            let spread = hosts
                .targets
                .values()
                .map(|host| host.sure_shortfall() / hosts.shortfall())
                .fold(0.0, f64::max);
            // Behind fair queues the hosts would lose for guests that lose nothing.
            let mut lossy = [those(Loss::Other).collect(), alike.clone(), unsure.clone()].concat();
            let shortfall =
                |guest: &usize| outcome.targets.get(guest).map_or(0.0, Passage::shortfall);
            lossy.sort_by(|a, b| shortfall(b).total_cmp(&shortfall(a)));
            let seen = outcome.of(|target| self.is_host(target) || lossy.contains(&target));
            if unsure.len() < others.len() / 2 && seen.total() > self.filled.pps - tolerance {
                losers.get_or_insert(lossy);
            }
            if hosts.targets.values().any(is_unlike) || spread > 1.0 + ALIKE.start / 2.0 {
                break;
            } else if losses.contains(&Loss::Other) || excess > tolerance {
                continue;
            }
            if alike.is_empty() {
                // Behind fair queues a light guest loses nothing, and the hosts lose for it.
                let shows = |guest: &usize| excess > -tolerance && offer[guest] > 2.0 * tolerance;
                return Ok(others.into_iter().filter(|guest| !shows(guest)).collect());
            }
            let guests = self.within_known(self.even(&alike));
            let mixed = self.mix(&guests, GIVEN_UP, f64::INFINITY).await?;
            let gain = mixed.total() - self.filled.pps;
            if gain < -mixed.tolerance() && self.is_bundle() {
                // Members that idle would hide a guest that is off it.
                self.admit(alike).await?;
                return Ok(unsure);
            } else if gain < mixed.tolerance() {
                // One that now loses far less than the hosts had met a second link before.
                let shortfall = mixed.of(|target| self.is_host(target)).shortfall();
                let is_spared = |guest: &usize| {
                    mixed.targets.get(guest).is_some_and(|guest| {
                        guest.shortfall() < ALIKE.start * shortfall
                            && loss_of(guest, shortfall) != Loss::TooFewPackets
                    })
                };
                let spared: Vec<usize>;
                (spared, self.members) = alike.iter().partition(|guest| is_spared(guest));
                return Ok([unsure, spared].concat());
            }
        }
        let Some(losers) = losers else { return Ok(others) };
        self.admit(losers).await.map(|()| Vec::new())
    }

    /// Tries `offer` until it is clear what each of `guests` loses.
    async fn losses(
        &mut self,
        offer: &Offer,
        guests: &[usize],
    ) -> Result<(Outcome, Vec<Loss>), Halt> {
        let mut rates: Vec<f64> = guests.iter().map(|guest| offer[guest]).collect();
        rates.sort_by(f64::total_cmp);
        let hosted: f64 = self.filled.outcome.targets.keys().map(|host| offer[host]).sum();
        let expected = (1.0 - self.filled.pps / hosted).max(GUEST / 2.0);
        let seconds = GUEST_LOSSES / (expected * rates[rates.len() / 4]);
        let stretch = (seconds / self.prober.tester.half_seconds(offer)).clamp(1.0, MOST_STRETCH);
        let (mut outcome, mut count) = (self.prober.trial(offer, stretch).await?, 1);
        loop {
            let shortfall = outcome.of(|target| self.is_host(target)).shortfall().max(OVERLOADED);
            let judge = |guest| match outcome
                .targets
                .get(guest)
                .map(|guest| (loss_of(guest, shortfall), guest))
            {
                // A guest's one flow overloads its member more than the hosts' many do the others.
                Some((Loss::Other, guest)) if self.is_bundle() && guest.shortfall() > shortfall => {
                    Loss::Alike
                }
                judged => judged.map_or(Loss::TooFewPackets, |(loss, _)| loss),
            };
            let losses: Vec<Loss> = guests.iter().map(judge).collect();
            // For a few, or where none loses, displacement is quicker.
            let unsure = losses.iter().filter(|&&loss| loss == Loss::TooFewPackets).count();
            if unsure <= 2 || !losses.contains(&Loss::Alike) || count == MOST_POOLED {
                return Ok((outcome, losses));
            }
            count += 1;
            outcome.pool(&self.prober.trial(offer, stretch).await?, count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guest_is_judged_by_its_loss_only_where_its_packets_tell() {
        let guest = |packets: f64, loss: f64| {
            let passage = Passage {
                sent: packets,
                passed: packets * (1.0 - loss),
                packets,
                variance: 2.0,
                ..Passage::default()
            };
            loss_of(&passage, 0.2)
        };
        assert_eq!(
            [0.0, 0.05, 0.2, 1.0].map(|loss| guest(1000.0, loss)),
            [Loss::None, Loss::Other, Loss::Alike, Loss::Other]
        );
        assert_eq!([0.0, 0.2].map(|loss| guest(20.0, loss)), [Loss::TooFewPackets; 2]);
    }
}
