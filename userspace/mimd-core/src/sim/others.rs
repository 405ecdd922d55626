//! Other people's traffic on a link: a steady rate, or TCP streams that halve their windows on loss.

use std::collections::VecDeque;

use super::chance::Chance;

/// A stream's round trip without the link's queue, and its least timeout beyond that queue.
const ROUND_TRIP: f64 = 0.02;
const TIMEOUT: f64 = 0.2;
const FIRST_WINDOW: f64 = 10.0;
const SMALLEST_WINDOW: f64 = 2.0;

/// One flow of it. What it sends in one tick is a round, and rounds count from 1.
#[derive(Debug)]
pub(super) enum Other {
    Steady { pps: f64, owed: f64 },
    Tcp(Stream),
}

impl Other {
    /// The packets of `round`, in the tick of `seconds` from `now`. The link's queue holds for `queue_seconds`.
    pub(super) fn send(
        &mut self,
        round: u64,
        [now, seconds]: [f64; 2],
        queue_seconds: f64,
        chance: &Chance,
    ) -> f64 {
        match self {
            Self::Steady { pps, owed } => {
                *owed += *pps * seconds;
                let packets = chance.within(*owed);
                *owed -= packets;
                packets
            }
            Self::Tcp(stream) => {
                stream.give_up(|sent| now - sent.at > queue_seconds + TIMEOUT, now);
                stream.hear(round, now);
                stream.fill_window(round, now)
            }
        }
    }

    /// Takes `packets` of `round` as they leave the link.
    pub(super) fn deliver(&mut self, round: u64, packets: f64, now: f64) {
        let Self::Tcp(stream) = self else { return };
        stream.give_up(|sent| sent.round < round, now);
        if let Some(sent) = stream.in_link.front_mut().filter(|sent| sent.round == round) {
            sent.packets -= packets;
            stream.news.push_back(News { at: now + ROUND_TRIP, round, packets, is_loss: false });
        }
    }
}

#[derive(Debug)]
struct Sent {
    round: u64,
    at: f64,
    /// Those that have not left the link.
    packets: f64,
}

/// What a sender learns of some packets, and when.
#[derive(Debug)]
struct News {
    at: f64,
    round: u64,
    packets: f64,
    is_loss: bool,
}

#[derive(Debug)]
pub(super) struct Stream {
    window: f64,
    unanswered: f64,
    /// The round in which the window was last halved. Until there is one, it doubles each round trip.
    halved_in: Option<u64>,
    in_link: VecDeque<Sent>,
    news: VecDeque<News>,
}

impl Stream {
    pub(super) fn new() -> Self {
        let (in_link, news) = Default::default();
        Self { window: FIRST_WINDOW, unanswered: 0.0, halved_in: None, in_link, news }
    }

    /// Takes what is left of the oldest rounds as lost, as long as they are `overdue`.
    fn give_up(&mut self, overdue: impl Fn(&Sent) -> bool, now: f64) {
        while let Some(Sent { round, packets, .. }) =
            self.in_link.pop_front_if(|sent| overdue(sent))
        {
            // A fluid leaves rounding errors behind.
            self.news.push_back(News {
                at: now + ROUND_TRIP,
                round,
                packets,
                is_loss: packets > 1e-6,
            });
        }
    }

    fn hear(&mut self, round: u64, now: f64) {
        while let Some(news) = self.news.pop_front_if(|news| news.at <= now) {
            self.unanswered -= news.packets;
            match (news.is_loss, self.halved_in) {
                (false, None) => self.window += news.packets,
                (false, Some(_)) => self.window += news.packets / self.window,
                // All the losses of one window count once.
                (true, Some(halved_in)) if news.round < halved_in => {}
                (true, _) => {
                    self.window = (self.window / 2.0).max(SMALLEST_WINDOW);
                    self.halved_in = Some(round);
                }
            }
        }
    }

    fn fill_window(&mut self, round: u64, now: f64) -> f64 {
        let packets = (self.window - self.unanswered).floor().max(0.0);
        if packets > 0.0 {
            self.unanswered += packets;
            self.in_link.push_back(Sent { round, at: now, packets });
        }
        packets
    }
}
