//! The explicit inequalities of the paper's four lemmas, on fluid runs of the constant protocol.
//!
//! A tick is a round here, and every delay a whole number of rounds, as in the paper. Its symbols
//! keep their names.

use std::fmt::Write;

use microlp::{ComparisonOp, LinearExpr, OptimizationDirection, Problem};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;
use crate::{plan::plan_flows, settings::Schedule};

const ROUND: f64 = 0.01;
const ROUNDS: usize = 3000;
/// One packet a round.
const F0: f64 = 1.0;

#[derive(Debug, Clone)]
struct TestLink {
    capacities: [f64; 2],
    change: usize,
    delay: usize,
}

#[derive(Debug, Clone)]
struct TestPath {
    links: Vec<usize>,
    val: f64,
    start: usize,
    stop: usize,
    return_delay: usize,
}

#[derive(Debug, Clone)]
struct Case {
    links: Vec<TestLink>,
    paths: Vec<TestPath>,
    epsilon: f64,
    beta: f64,
}

fn cases() -> impl Strategy<Value = Case> {
    let link = ([10.0..500.0, 10.0..500.0], 1..ROUNDS, 1..=2usize)
        .prop_map(|(capacities, change, delay)| TestLink { capacities, change, delay });
    let links = proptest::sample::subsequence(vec![0, 1, 2], 1..=3).prop_shuffle();
    let path = (links, 0.3..=1.0, 0..1000usize, 2000..ROUNDS - 20, 0..=1usize).prop_map(
        |(links, val, start, stop, return_delay)| TestPath {
            links,
            val,
            start,
            stop,
            return_delay,
        },
    );
    (vec(link, 3), vec(path, 1..6), 0.1..0.5, 0.1..0.5)
        .prop_map(|(links, paths, epsilon, beta)| Case { links, paths, epsilon, beta })
}

/// What happened in each round.
#[derive(Default)]
struct Trace {
    sent: Vec<Vec<f64>>,
    /// Running totals.
    received: Vec<Vec<f64>>,
    into_and_lost: Vec<Vec<(f64, f64)>>,
}

/// One path's sums over its active interval.
struct Sums {
    val: f64,
    alpha: f64,
    tau: f64,
    /// `|T_p|`
    rounds: f64,
    rcvd: f64,
    lost: f64,
    lsr: f64,
    /// `U_p`
    most: f64,
    /// Over rounds and links, of the links' lost over into.
    link_loss: f64,
}

impl Case {
    fn scenario(&self) -> Scenario {
        let mut toml = String::new();
        for (name, TestLink { capacities: [first, second], change, delay }) in
            self.links.iter().enumerate()
        {
            let (first, second) = (first / ROUND, second / ROUND);
            writeln!(
                toml,
                "[[link]]\nname = '{name}'\ncapacity = '{first}pps'\ndelay = '{delay}0ms'"
            )
            .unwrap();
            writeln!(toml, "changes = [{{ at = '{change}0ms', capacity = '{second}pps' }}]")
                .unwrap();
        }
        for (name, TestPath { links, val, start, stop, return_delay }) in
            self.paths.iter().enumerate()
        {
            let links: Vec<String> = links.iter().map(usize::to_string).collect();
            writeln!(toml, "[[path]]\nname = '{name}'\nlinks = {links:?}\nvalue = {val:?}")
                .unwrap();
            writeln!(toml, "start = '{start}0ms'\nstop = '{stop}0ms'\ndelay = '{return_delay}0ms'")
                .unwrap();
        }
        Scenario::parse(&toml).unwrap()
    }

    fn trace(&self) -> Trace {
        let schedule = Schedule::Constant { epsilon: self.epsilon, beta: self.beta };
        let settings = Settings {
            duration: ROUNDS as f64 * ROUND,
            schedule,
            fluid: true,
            ..Settings::default()
        };
        let scenario = self.scenario();
        let plans = plan_flows(&scenario.loads(), &settings, 1).unwrap();
        let chance = Chance { rng: fastrand::Rng::with_seed(0), fluid: true };
        let mut network = Network::new(&scenario, &plans, settings.frame_size, chance);
        network.tick = ROUND;
        let mut trace = Trace::default();
        network.run(
            &mut Controller::for_workers(&plans, &settings, 0.0)[0],
            |controller, _, network| {
                trace.sent.push(controller.quotas().iter().map(|quota| quota.data()).collect());
                trace.received.push(network.flows.iter().map(|flow| flow.received).collect());
                trace
                    .into_and_lost
                    .push(network.links.iter().map(|link| link.entered_and_dropped()).collect());
            },
        );
        trace
    }

    /// The links of `path`, each with the rounds that a packet takes to reach it.
    fn hops(&self, path: &TestPath) -> Vec<(usize, usize)> {
        let reach = |passed: &mut usize, &link: &usize| {
            Some((link, std::mem::replace(passed, *passed + self.links[link].delay)))
        };
        path.links.iter().scan(0, reach).collect()
    }

    fn sums(&self, trace: &Trace, p: usize) -> Sums {
        let path = &self.paths[p];
        let forward: usize = path.links.iter().map(|&link| self.links[link].delay).sum();
        // A round's count leaves the reflector when the next round reaches it.
        let tau = forward + path.return_delay + 1;
        let alpha = self.epsilon * self.beta * path.val;
        let rounds = (path.stop - path.start) as f64;
        let mut sums = Sums {
            val: path.val,
            alpha,
            tau: tau as f64,
            rounds,
            rcvd: 0.0,
            lost: 0.0,
            lsr: 0.0,
            most: 0.0,
            link_loss: 0.0,
        };
        for t in path.start..path.stop {
            let sent = trace.sent[t][p];
            let rcvd = trace.received[t + forward][p] - trace.received[t + forward - 1][p];
            let shares = self
                .hops(path)
                .into_iter()
                .map(|(link, reach)| trace.into_and_lost[t + reach][link]);
            let shares: Vec<f64> = shares.map(|(into, lost)| lost / into).collect();
            // Equation 1: the loss is exactly fair.
            let lsr = 1.0 - shares.iter().map(|share| 1.0 - share).product::<f64>();
            assert!((rcvd - sent * (1.0 - lsr)).abs() < 1e-6, "round {t}");
            // Figure 1 itself.
            assert!(t > path.start + tau || (sent - F0).abs() < 1e-9, "round {t}");
            if t + 1 + tau < path.stop {
                let next = sent * (1.0 + alpha - self.beta * lsr);
                assert!((trace.sent[t + 1 + tau][p] - next).abs() < 1e-6, "round {t}: {sent:e}");
            }
            sums.rcvd += rcvd;
            sums.lost += sent * lsr;
            sums.lsr += lsr;
            sums.most = sums.most.max(rcvd);
            sums.link_loss += shares.iter().sum::<f64>();
        }
        sums
    }

    /// The paper's opt: the most value with one fixed rate for each path.
    fn opt(&self) -> f64 {
        let mut problem = Problem::new(OptimizationDirection::Maximize);
        let rate = |path: &TestPath| {
            problem.add_var(path.val * (path.stop - path.start) as f64, (0.0, f64::INFINITY))
        };
        let rates: Vec<_> = self.paths.iter().map(rate).collect();
        for (r, link) in self.links.iter().enumerate() {
            let busy = |path: &TestPath| {
                self.hops(path)
                    .iter()
                    .find(|hop| hop.0 == r)
                    .map(|hop| path.start + hop.1..path.stop + hop.1)
            };
            let busy: Vec<_> = self.paths.iter().map(busy).collect();
            // A constraint can only tighten when a path comes or the capacity changes.
            for t in busy.iter().flatten().map(|rounds| rounds.start).chain([link.change]) {
                let on_link = rates
                    .iter()
                    .zip(&busy)
                    .filter(|(_, busy)| busy.as_ref().is_some_and(|rounds| rounds.contains(&t)));
                let load: LinearExpr = on_link.map(|(&rate, _)| (rate, 1.0)).collect();
                problem.add_constraint(
                    load,
                    ComparisonOp::Le,
                    link.capacities[usize::from(t >= link.change)],
                );
            }
        }
        problem.solve().unwrap().into_solution().unwrap().objective()
    }

    /// Checks all four lemmas, and returns the share of opt that Lemma 4 guarantees.
    fn check(&self) -> f64 {
        let (trace, opt, beta) = (self.trace(), self.opt(), self.beta);
        let paths: Vec<Sums> = (0..self.paths.len()).map(|p| self.sums(&trace, p)).collect();
        let least =
            |term: &dyn Fn(&Sums) -> f64| paths.iter().map(term).fold(f64::INFINITY, f64::min);
        let lemma_3 = |p: &Sums| {
            let growth = (beta * p.most / ((beta - p.alpha) * F0)).ln();
            p.alpha * (1.0 - beta) / (beta * (1.0 + p.alpha)) * (p.rounds - 1.0 - p.tau)
                - (1.0 - beta) / beta * (1.0 + p.tau) * growth
        };
        for p in &paths {
            assert!(
                p.rcvd >= (beta / p.alpha - 1.0) * p.lost - (p.tau + 1.0) * F0 / p.alpha - 1e-6,
                "Lemma 1"
            );
            assert!(p.lsr >= lemma_3(p), "Lemma 3");
        }

        let lost: f64 = trace.into_and_lost.iter().flatten().map(|link| link.1).sum();
        assert!(lost >= least(&|p| p.link_loss / (p.rounds * p.val)) * opt, "Lemma 2");

        // Exactly fair loss is epsilon-fair for epsilon 0, which makes the claim strongest.
        let b = least(&|p| (beta / p.alpha - 1.0) * p.val);
        let c = least(&|p| lemma_3(p) / (p.rounds * p.val));
        let guaranteed =
            b * c * opt - paths.iter().map(|p| (1.0 + p.tau) * F0 * p.val / p.alpha).sum::<f64>();
        assert!(paths.iter().map(|p| p.val * p.rcvd).sum::<f64>() >= guaranteed, "Lemma 4");
        guaranteed / opt
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(2), failure_persistence: None, max_shrink_iters: 0, ..Default::default() })]

    #[test]
    fn the_four_lemmas_hold(case in cases()) {
        case.check();
    }
}

#[test]
fn the_guarantee_that_is_checked_is_not_empty() {
    let link = TestLink { capacities: [20.0, 20.0], change: 1, delay: 1 };
    let path = |links: &[usize]| TestPath {
        links: links.to_vec(),
        val: 1.0,
        start: 0,
        stop: ROUNDS - 20,
        return_delay: 0,
    };
    let case = Case {
        links: vec![link; 2],
        paths: vec![path(&[0, 1]), path(&[0]), path(&[1])],
        epsilon: 0.2,
        beta: 0.1,
    };
    assert!(case.check() > 0.5);
}
