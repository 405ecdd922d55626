//! How long and how hard trials are.

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Manner {
    /// Whether the rule has just run in the same step, so that its counts and delays can stand in for trials.
    pub(super) is_brief: bool,
    /// Each of a trial's two halves has at least so many seconds, rounds, packets, and packets for each flow
    /// of a target that has several.
    pub(super) half_seconds: f64,
    pub(super) half_rounds: f64,
    pub(super) half_packets: f64,
    pub(super) flow_packets: f64,
    /// On a slow link it has fewer, and so less precision, rather than more seconds than these.
    pub(super) longest_half: f64,
    /// Targets' packets are taken to reach a link within this share of the longest round trip of each other.
    pub(super) delay_share: f64,
    /// The search for a rate that fills a link begins at so many times a target's rate under the rule, and
    /// grows by this factor at least. Its trials are this share of the usual length.
    pub(super) first_push: f64,
    pub(super) least_growth: f64,
    pub(super) search_stretch: f64,
    /// A link is measured at so many times its capacity.
    pub(super) push: f64,
    /// A bundle is pushed harder, since members with few flows on them fill late.
    pub(super) hard_push: f64,
    /// A sender that is held up for this share of a trial spoils it.
    pub(super) stalled: f64,
    /// Background loss should be known to this share of a total, but is sampled for no longer than so many
    /// seconds.
    pub(super) background_error: f64,
    pub(super) longest_calm: f64,
    /// For how many seconds a target that has fallen silent is waited for.
    pub(super) longest_block: f64,
}

impl Manner {
    /// For a step of trials alone, which has minutes.
    pub(super) const THOROUGH: Self = Self {
        is_brief: false,
        half_seconds: 0.06,
        half_rounds: 5.0,
        half_packets: 400.0,
        flow_packets: 20.0,
        longest_half: f64::INFINITY,
        delay_share: 1.0,
        first_push: 1.5,
        least_growth: 2.0,
        search_stretch: 1.0,
        push: 1.2,
        hard_push: 2.0,
        stalled: 0.1,
        background_error: 0.002,
        longest_calm: 2.0,
        longest_block: 30.0,
    };

    /// For trials between two stretches of the rule, which have seconds and must lose next to nothing.
    pub(super) const GENTLE: Self = Self {
        is_brief: true,
        half_seconds: 0.04,
        half_rounds: 3.0,
        half_packets: 100.0,
        flow_packets: 4.0,
        longest_half: 0.1,
        delay_share: 0.5,
        first_push: 1.25,
        least_growth: 1.3,
        search_stretch: 0.4,
        push: 1.07,
        hard_push: 1.6,
        stalled: 0.01,
        background_error: 0.005,
        longest_calm: 0.3,
        longest_block: 0.7,
    };

    /// The share of the usual length that shows an `overload`, and keeps a hard one brief.
    pub(super) fn stretch_for(&self, overload: f64) -> f64 {
        ((self.push - 1.0) * 1.5 / overload).clamp(self.search_stretch, 1.0)
    }
}
