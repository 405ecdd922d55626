//! Counts targets and keeps none, so that input past a limit costs no memory.

use super::{Row, Target, hosts::Hosts, row::split_user};
use crate::{
    input::{InputError, quote},
    limits::{MOST_FLOWS, too_many_flows},
};

#[derive(Default)]
pub(super) struct Count {
    pub(super) targets: usize,
    flows: usize,
}

impl Count {
    /// What else is wrong with the row is said when its targets are made.
    pub(super) fn add_row(&mut self, row: &Row) -> Result<(), InputError> {
        let hosts = Hosts::parse(split_user(row.address).1).map_or(1, |hosts| hosts.count());
        if hosts > MOST_FLOWS {
            return Err(InputError::new(format!(
                "{} has too many hosts: a run holds at most {MOST_FLOWS} targets; narrow the range",
                quote(row.address)
            )));
        }
        let asked = row.settings.iter().find(|(key, _)| key.eq_ignore_ascii_case("flows"));
        self.add(hosts, asked.and_then(|(_, text)| text.parse::<u16>().ok()).map_or(1, usize::from))
    }

    pub(super) fn add_target(&mut self, target: &Target) -> Result<(), InputError> {
        self.add(1, target.load.flows.map_or(1, |flows| flows as usize))
    }

    fn add(&mut self, targets: usize, flows_each: usize) -> Result<(), InputError> {
        self.targets += targets;
        self.flows = self.flows.saturating_add(targets.saturating_mul(flows_each));
        match (self.targets > MOST_FLOWS, self.flows > MOST_FLOWS) {
            (true, _) => {
                Err(InputError::new(format!("a list holds at most {MOST_FLOWS} targets; split it")))
            }
            (_, true) => Err(too_many_flows()),
            _ => Ok(()),
        }
    }
}
