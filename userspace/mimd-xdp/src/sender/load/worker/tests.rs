//! The production loop on a ring in memory, with simulated time.

use std::cell::{Cell, RefCell};

use mimd_core::{
    control::Adjustment,
    plan::{Settings, plan_flows},
    planner::Measure,
    result::{Limit, RunResult, SenderInfo, Verdict},
    session::{Change, Planner},
    summary::Observed,
    target::parse_targets,
    units::Rate,
};

use super::*;
use crate::wire::{Grant, frame::tests::route};

/// A sender whose every packet takes `cost`, a drop-tail link of 64 packets, and reflectors.
struct World {
    now: Cell<f64>,
    cost: f64,
    capacity: f64,
    /// The slots of the ring, where the link is the NIC's own line and so holds load back.
    slots: Option<f64>,
    link_free_at: Cell<f64>,
    /// Each flow's total, and its latest ack.
    flows: RefCell<Vec<(u32, RawAck)>>,
}

impl Ring for &World {
    fn room(&mut self) -> usize {
        let Some(slots) = self.slots else { return usize::MAX };
        self.now.set(self.now.get() + self.cost);
        (slots - (self.link_free_at.get() - self.now.get()).max(0.0) * self.capacity) as usize
    }

    fn push<const N: usize>(&mut self, _: usize, frame: &Frame<N>) {
        let now = self.now.get() + self.cost;
        self.now.set(now);
        let arrival =
            self.link_free_at.get().max(now) + f64::from(frame.len) / 1514.0 / self.capacity;
        if (arrival - now) * self.capacity > 64.0 {
            return;
        }
        self.link_free_at.set(arrival);
        let head = &frame.bytes;
        let (total, ack) =
            &mut self.flows.borrow_mut()[usize::from(u16::from_be_bytes([head[44], head[45]]))];
        let round = u16::from_be_bytes([head[50], head[51]]);
        if round != ack.round {
            *ack = RawAck { round, count: *total, clock_us: (arrival * 1e6) as u64 as u32 };
        }
        *total += u32::from(head[42] == 0xd0);
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Clock for &World {
    fn now(&self) -> f64 {
        self.now.get()
    }

    fn wait(&mut self, until: f64, _: f64) {
        self.now.set(until);
    }
}

fn run(targets: &str, duration: f64, cost: f64, capacity: f64) -> RunResult {
    let loads: Vec<_> =
        parse_targets(targets).unwrap().into_iter().map(|target| target.load).collect();
    let mut settings = Settings::default();
    settings.duration = duration;
    let plans = plan_flows(&loads, &settings, 1).unwrap();
    let flows = vec![Default::default(); plans.len()].into();
    let world =
        World { now: 0.0.into(), cost, capacity, slots: None, link_free_at: 0.0.into(), flows };
    let flow = |id: usize| {
        let route = Route { grant: Grant { slot: id as u32, token: 1 }, ..route() };
        <WireFlow>::new(id, route, settings.frame_size)
    };
    let controller = Controller::for_workers(&plans, &settings, 0.0).remove(0);
    let mut worker = Worker::new(controller, &world, (0..plans.len()).map(flow).collect(), 1);
    worker.run(&mut &world, |id| Some(world.flows.borrow()[id].1), |_| {}).unwrap();
    let mut observed = Observed::new(settings, loads.into_iter().map(Into::into).collect());
    (observed.flows, observed.elapsed) = (worker.controller().finish(), duration);
    observed.summarize()
}

/// A default run through a port of 1 Gbit/s, whose ring drains at that speed, with `expected` bits a second.
fn run_on_a_port(targets: &str, cost: f64, expected: f64) -> RunResult {
    let loads =
        Vec::from_iter(parse_targets(targets).unwrap().into_iter().map(|target| target.load));
    let mut settings = Settings::default();
    settings.expect = Some(Rate::Bits(expected));
    let mut planner = Measure::new(&loads, settings, 1).unwrap();
    let step = planner.next_step().unwrap();
    let (flows, capacity) =
        (vec![Default::default(); step.flows.len()].into(), 1e9 / settings.frame_size.l1_bits());
    let world = World {
        now: 0.0.into(),
        cost,
        capacity,
        slots: Some(60.0),
        link_free_at: 0.0.into(),
        flows,
    };
    let counts = FlowCounts::new(step.flows.len());
    let flow = |(id, &plan)| {
        counts.add_flow(id, plan);
        <WireFlow>::new(
            id,
            Route { grant: Grant { slot: id as u32, token: 1 }, ..route() },
            settings.frame_size,
        )
    };
    let controller = Controller::for_workers(&step.flows, &step.settings, 0.0).remove(0);
    let mut worker =
        Worker::new(controller, &world, step.flows.iter().enumerate().map(flow).collect(), 1);
    let ((instructions, received), mut due) = (crossbeam_channel::unbounded(), 0.0);
    (worker.rounds.instructions, worker.rounds.counts) = (received, Some(counts.clone()));
    let steer = |_: &mut Controller| {
        if (due..settings.duration).contains(&world.now.get()) {
            due = world.now.get() + step.steer_every.unwrap();
            for change in planner.steer(world.now.get(), &counts.read()) {
                if let Change::Adjust(adjustment) = change {
                    instructions.send(Instruction::Adjust(adjustment)).unwrap();
                }
            }
        }
    };
    worker.run(&mut &world, |id| Some(world.flows.borrow()[id].1), steer).unwrap();
    let mut observed = Observed::new(step.settings, loads.into_iter().map(Into::into).collect());
    let mut sender = SenderInfo::default();
    sender.port_bps = Some(1e9);
    observed.targets.iter_mut().for_each(|target| target.reflector_drops = Some(0));
    (observed.flows, observed.elapsed, observed.sender) =
        (worker.controller().finish(), settings.duration, Some(sender));
    planner.learn(observed);
    planner.finish().unwrap()
}

#[test]
fn a_ring_that_drains_at_the_ports_speed_is_line_rate_and_a_slow_cpu_is_not() {
    for targets in ["198.19.0.1", "198.19.0.1\n198.19.0.2\n198.19.0.3"] {
        let result = run_on_a_port(targets, 1e-6, 2e9);
        assert!((0.99..1.001).contains(&result.port_share.unwrap()), "{:?}", result.port_share);
        assert_eq!((result.limited_by, result.packets.lost), (Limit::Network, 0));
        assert_eq!(result.no_upper_bound_reason, None);
        assert!((0.987e9..1.04e9).contains(&result.upper_bound_bps.unwrap()));
        let [finding] = &result.findings[..] else { panic!("{:?}", result.findings) };
        assert!(finding.kind == "own-port" && finding.sentence.contains("line rate"));
        assert_eq!(result.verdict, Some(Verdict::Inconclusive));
        assert!(result.statement.unwrap().contains("this machine's own port"));
        assert_eq!(run_on_a_port(targets, 1e-6, 0.97e9).verdict, Some(Verdict::Met));
    }
    let slow = run_on_a_port("198.19.0.1", 2e-5, 2e9);
    assert_eq!(
        (slow.limited_by, slow.upper_bound_bps, slow.findings),
        (Limit::Sender, None, vec![])
    );
    assert!((0.4..0.62).contains(&slow.port_share.unwrap()), "{:?}", slow.port_share);
}

#[test]
fn the_loop_finds_a_links_capacity() {
    let result = run("198.19.0.1\n198.19.0.2 flows=3", 10.0, 1e-6, 40_000.0);
    assert!((result.rates.delivered_pps / 40_000.0 - 1.0).abs() < 0.002, "{result:?}");
    assert_eq!(result.limited_by, Limit::Network);
}

#[test]
fn many_flows_are_updated_while_sending_goes_on_and_every_packet_is_accounted_for() {
    let result = run("198.19.0.1 flows=500", 10.0, 1e-7, 1e6);
    assert!((result.rates.delivered_pps / 1e6 - 1.0).abs() < 0.015, "{:?}", result.rates);
    assert_eq!((result.limited_by, result.packets.unconfirmed), (Limit::Network, 0));
    // Each of so many flows has few samples, so the bound is wide.
    assert!((1e6..2e6).contains(&result.upper_bound_pps.unwrap()));
}

#[test]
fn a_slow_sender_is_named_and_its_shedding_is_not_network_loss() {
    let result = run("198.19.0.1\n198.19.0.2", 10.0, 5e-6, 1e9);
    assert!((result.rates.delivered_pps / 200_000.0 - 1.0).abs() < 0.01, "{result:?}");
    assert_eq!((result.limited_by, result.packets.lost), (Limit::Sender, 0));
}

#[test]
fn large_and_small_flows_lose_alike_at_a_drop_tail_queue() {
    let targets = "198.19.0.1 rate=20kpps\n198.19.0.2 rate=5kpps\n198.19.0.3 rate=2kpps\n198.19.0.4 rate=500pps";
    for target in run(targets, 60.0, 1e-6, 25_000.0).targets {
        let loss = target.packets.lost as f64 / target.packets.sent as f64;
        assert!((loss - 1.0 / 11.0).abs() < 0.005, "{target:?}");
    }
}

#[test]
fn a_run_outlasts_the_wrap_of_rounds_and_clocks() {
    let result = run("198.19.0.1 rate=300pps", 5000.0, 1e-6, 1e6);
    let packets = result.packets;
    assert_eq!((packets.sent, packets.delivered), (1_500_000, 1_500_000));
    assert!((result.rates.delivered_pps - 300.0).abs() < 0.1, "{result:?}");
}

#[test]
fn a_flow_that_never_has_an_ack_is_seen_to_be_retired() {
    let (load, settings) =
        (parse_targets("198.19.0.1").unwrap().remove(0).load, Settings::default());
    let plans = plan_flows(&[load], &settings, 1).unwrap();
    let flows = vec![Default::default()].into();
    let world = World {
        now: 0.0.into(),
        cost: 0.0,
        capacity: 1.0,
        slots: None,
        link_free_at: 0.0.into(),
        flows,
    };
    let controller = Controller::for_workers(&plans, &settings, 0.0).remove(0);
    let flow = <WireFlow>::new(0, route(), settings.frame_size);
    let (mut worker, counts) = (Worker::new(controller, &world, vec![flow], 1), FlowCounts::new(1));
    counts.add_flow(0, plans[0]);
    let (tell, instructions) = crossbeam_channel::unbounded();
    (worker.rounds.instructions, worker.rounds.counts) = (instructions, Some(counts.clone()));
    tell.send(Instruction::Adjust(Adjustment::Retire { index: 0 })).unwrap();
    worker.rounds.follow_instructions();
    assert_ne!(counts.read()[0].1, Default::default());
    assert_eq!(counts.read()[0].1, worker.controller().flow_progress(0));
}

#[test]
fn counts_are_widened_past_32_bits_and_acks_from_the_future_are_ignored() {
    let mut flow = <WireFlow>::new(0, route(), FrameSize::default());
    let mut delivered = |round, count| {
        flow.received.widen(RawAck { round, count, clock_us: 0 }, 70_000).map(|ack| ack.delivered)
    };
    assert_eq!(delivered(4460, u32::MAX), Some(4_294_967_295.0));
    assert_eq!(delivered(4465, 1), None);
    assert_eq!(delivered(4464, 9), Some(4_294_967_305.0));
}
