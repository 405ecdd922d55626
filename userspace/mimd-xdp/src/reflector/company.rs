//! Which runs have had load here lately, so that each can be told of another.

use std::time::Duration;

use crate::wire::handshake::Run;

/// Of the last two runs that had load, the latest first, a time after which it did.
#[derive(Debug, Default)]
pub(super) struct Company([Option<(Run, Duration)>; 2]);

impl Company {
    pub(super) fn note_load(&mut self, run: Run, after: Duration) {
        let known = self.0.into_iter().flatten().chain([(run, after)]);
        let latest = known.clone().max_by_key(|load| load.1).unwrap_or((run, after));
        let others = known.filter(|load| !load.0.is_one_test_with(latest.0));
        self.0 = [Some(latest), others.max_by_key(|load| load.1)];
    }

    /// Whether a run of another test than that of `run` surely had load after `time`.
    pub(super) fn had_other_than(&self, run: Run, time: Duration) -> bool {
        self.0.iter().flatten().any(|&(other, after)| after >= time && !other.is_one_test_with(run))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_another_tests_load_in_the_time_asked_about_counts() {
        let (mut company, at) = (Company::default(), Duration::from_secs);
        let [alone, part, late_part] = [Run::Alone(7), Run::Part(7), Run::Part(8)];
        company.note_load(alone, at(1));
        company.note_load(part, at(5));
        company.note_load(late_part, at(4));
        assert!(company.had_other_than(alone, at(5)) && company.had_other_than(part, at(1)));
        assert!(!company.had_other_than(alone, at(6)) && !company.had_other_than(part, at(2)));
        assert!(company.had_other_than(Run::Part(99), at(3)));
        company.note_load(Run::Unnamed(7), at(9));
        assert!(company.had_other_than(alone, at(9)) && !company.had_other_than(part, at(9)));
    }
}
