//! One course of trials for all the directions of a run, since a link may carry both, as a radio does.
//!
//! Each direction has a session and a thread of its own, and so a seat at which it waits for the other. The course
//! sees one list: the forward targets, and then the same ones in reverse.

use std::{
    ops::Range,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
};

use super::Mapper;
use crate::{
    evidence::{Block, Chart},
    ledger::FlowProgress,
    plan::FlowPlan,
    session::Change,
    settings::Settings,
    target::Load,
    units::Rate,
};

/// Two directions' counts are of one moment if their times differ by under so many seconds.
const TOGETHER: f64 = 0.01;
/// In its last so many seconds a direction waits for no other, whose load may have ended.
const PARTING: f64 = 0.05;

/// One direction's place at a course of trials.
#[derive(Debug)]
pub(in crate::planner) struct Seat {
    table: Arc<(Mutex<Table>, Condvar)>,
    way: usize,
}

#[derive(Debug, Default)]
struct Table {
    ways: Vec<Way>,
    /// None until each direction has come or left.
    mapper: Option<Mapper>,
    /// Whether a direction left before the course had ended.
    is_called_off: bool,
}

#[derive(Debug, Default)]
struct Way {
    step: Option<(Vec<Load>, Vec<FlowPlan>, Settings)>,
    /// Its places in the course's list; none if it has no part in that.
    targets: Range<usize>,
    /// The time and the counts with which it waits.
    waiting: Option<(f64, Vec<(FlowPlan, FlowProgress)>)>,
    changes: Vec<Change>,
    is_absent: bool,
}

impl Table {
    fn begin(&mut self) -> Mapper {
        let (mut loads, mut flows, mut ways) = (Vec::new(), Vec::new(), Vec::new());
        for way in self.ways.iter_mut().filter(|way| !way.is_absent) {
            let (own, plans, settings) = way.step.take().expect("it joined before it steered");
            way.targets = loads.len()..loads.len() + own.len();
            flows.extend(
                plans
                    .into_iter()
                    .map(|plan| FlowPlan { target: plan.target + loads.len(), ..plan }),
            );
            let alone = |load: Load| Load {
                alone: settings.contract_alone(&load).map(Rate::Packets),
                ..load
            };
            loads.extend(own.into_iter().map(alone));
            ways.push(settings);
        }
        Mapper::new(&loads, &flows, &ways)
    }

    /// Steers if every direction waits with counts of the same moment, and else lets the earliest go on.
    fn serve(&mut self) {
        let present = || self.ways.iter().filter(|way| !way.is_absent);
        let times =
            present().map(|way| Some(way.waiting.as_ref()?.0)).collect::<Option<Vec<f64>>>();
        let Some(time) = times.and_then(|times| times.into_iter().reduce(f64::max)) else { return };
        let is_behind =
            |way: &&mut Way| way.waiting.as_ref().is_some_and(|own| own.0 < time - TOGETHER);
        if let Some(way) = self.ways.iter_mut().find(is_behind) {
            way.waiting = None;
            return;
        }
        let mut mapper = self.mapper.take().unwrap_or_else(|| self.begin());
        let is_whole = self.ways.iter().all(|way| !way.is_absent || way.targets.is_empty());
        let mut counts = Vec::new();
        for way in &mut self.ways {
            let own = way.waiting.take().into_iter().flat_map(|(_, counts)| counts);
            counts.extend(own.map(|(plan, flow)| {
                (FlowPlan { target: plan.target + way.targets.start, ..plan }, flow)
            }));
        }
        for change in if is_whole { mapper.steer(time, counts) } else { Vec::new() } {
            for Way { targets, changes, .. } in &mut self.ways {
                changes.extend(match change {
                    Change::Open(plan) if !targets.contains(&plan.target) => None,
                    Change::Open(plan) => {
                        Some(Change::Open(FlowPlan { target: plan.target - targets.start, ..plan }))
                    }
                    ref adjustment => Some(adjustment.clone()),
                });
            }
        }
        self.mapper = Some(mapper);
    }
}

impl Seat {
    /// One for each of so many directions.
    pub(in crate::planner) fn all<const WAYS: usize>() -> [Self; WAYS] {
        let ways = std::iter::repeat_with(Way::default).take(WAYS).collect();
        let table = Arc::new((Mutex::new(Table { ways, ..Table::default() }), Condvar::new()));
        std::array::from_fn(|way| Self { table: table.clone(), way })
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes part with a step on `flows`, and gives those indices that no other direction has.
    pub(in crate::planner) fn join(
        &self,
        loads: &[Load],
        flows: &mut [FlowPlan],
        settings: Settings,
    ) {
        let first = self.way * flows.len();
        flows.iter_mut().for_each(|flow| flow.index += first);
        self.table().ways[self.way].step = Some((loads.to_vec(), flows.to_vec(), settings));
    }

    pub(in crate::planner) fn steer(
        &self,
        time: f64,
        counts: &[(FlowPlan, FlowProgress)],
        duration: f64,
    ) -> Vec<Change> {
        let mut table = self.table();
        if table.ways.len() > 1 && time + PARTING > duration {
            table.ways[self.way].is_absent = true;
        } else if !table.mapper.as_ref().is_some_and(Mapper::has_ended) {
            table.ways[self.way].waiting = Some((time, counts.to_vec()));
        }
        table.serve();
        self.table.1.notify_all();
        let served = self.table.1.wait_while(table, |table| table.ways[self.way].waiting.is_some());
        std::mem::take(&mut served.unwrap_or_else(PoisonError::into_inner).ways[self.way].changes)
    }

    /// What the course asks of the rule, and the targets that it leaves to that.
    pub(in crate::planner) fn wishes(&self) -> Wishes {
        let table = self.table();
        let Some(mapper) = &table.mapper else { return Wishes::default() };
        let (mut exchange, targets) = (mapper.running.exchange(), &table.ways[self.way].targets);
        let blocks = exchange.wishes.blocks.extract_if(.., |block| targets.contains(&block.target));
        let blocks =
            blocks.map(|block| Block { target: block.target - targets.start, ..block }).collect();
        Wishes { blocks, ..exchange.wishes }
    }

    pub(in crate::planner) fn is_called_off(&self) -> bool {
        self.table().is_called_off
    }

    /// Whether the course has ended the load itself.
    pub(in crate::planner) fn has_ended(&self) -> bool {
        let table = self.table();
        !table.is_called_off && table.mapper.as_ref().is_some_and(Mapper::has_ended)
    }

    /// Ends the trials of all directions, and returns what they have found of this one.
    pub(in crate::planner) fn into_chart(self) -> Chart {
        let mut table = self.table();
        let Table { ways, mapper, is_called_off } = &mut *table;
        if let Some((loads, flows, settings)) = ways[self.way].step.take() {
            // Its load never began.
            return Mapper::new(&loads, &flows, &[settings]).chart().clone();
        }
        let mapper = mapper.as_mut().expect("it began with this direction's step");
        *is_called_off |= !mapper.has_ended();
        mapper.chart().of(ways[self.way].targets.clone())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut table = self.table();
        table.ways[self.way].is_absent = true;
        table.serve();
        self.table.1.notify_all();
    }
}

/// What a course of trials asks of the rule.
#[derive(Debug, Default)]
pub(in crate::planner) struct Wishes {
    /// Whether others keep a queue standing, so that a rule which heeds delay would get next to nothing.
    pub(in crate::planner) insists: bool,
    /// Whether caps keep the rule near the best rates, so that paths need not sort themselves.
    pub(in crate::planner) is_sorted: bool,
    pub(in crate::planner) lulls: Lulls,
    /// The targets that stayed silent while nobody starved them.
    pub(in crate::planner) blocks: Vec<Block>,
}

/// When the rule is to lower all rates for a moment.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(in crate::planner) enum Lulls {
    #[default]
    AsDue,
    /// At this time too.
    From(f64),
    /// Never, while the course sets the goal itself.
    None,
}
