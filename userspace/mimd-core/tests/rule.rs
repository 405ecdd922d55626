//! The controller against figures worked out by hand from the paper's Figure 1.

use mimd_core::{
    control::{Ack, Controller, Quota, Schedule, Shortfall},
    plan::{Settings, plan_flows},
    target::parse_targets,
};

/// One path through a link of `capacity` packets a round. Its counts take `tau` rounds to come back,
/// and those that `ack_arrives` turns down never do. Returns the packets sent in each round.
struct Path {
    settings: &'static str,
    schedule: Schedule,
    tau: usize,
    capacity: f64,
    ack_arrives: fn(usize) -> bool,
    shortfall: fn(usize) -> Shortfall,
}

const PATH: Path = Path {
    settings: "",
    schedule: Schedule::Constant { epsilon: 0.5, beta: 0.5 },
    tau: 0,
    capacity: f64::INFINITY,
    ack_arrives: |_| true,
    shortfall: |_| Shortfall { shed: 0.0, stalled: 0.0 },
};

impl Path {
    fn sent(&self, rounds: usize) -> Vec<f64> {
        let load = parse_targets(&format!("198.19.0.1 {}", self.settings)).unwrap().remove(0).load;
        let mut settings = Settings::default();
        settings.schedule = self.schedule;
        let plans = plan_flows(&[load], &settings, 1).unwrap();
        let mut controller = Controller::for_workers(&plans, &settings, 0.0).remove(0);
        let (mut now, mut sent) = (0.0, Vec::new());
        for t in 0..rounds {
            now = controller.begin_round(now).unwrap().end();
            let Shortfall { shed, stalled } = (self.shortfall)(t);
            let packets =
                if let Quota::Data(packets) = controller.quotas()[0] { packets } else { 0.0 };
            sent.push(packets * (1.0 - shed) * (1.0 - stalled));
            controller.end_round([sent[t]], Shortfall { shed, stalled });
            if let Some(known) = (t + 1).checked_sub(self.tau).filter(|_| (self.ack_arrives)(t)) {
                let delivered = sent[..known].iter().map(|sent| sent.min(self.capacity)).sum();
                controller.acked(0, Ack { round: known as u64 + 1, delivered, clock: now });
            }
        }
        sent
    }
}

/// Whole packets differ from the rule's real numbers by less than one.
#[track_caller]
fn assert_near(sent: &[f64], expected: &[f64]) {
    assert!(
        sent.len() == expected.len()
            && sent.iter().zip(expected).all(|(a, b)| (a - b).abs() <= 1.0),
        "{sent:?}"
    );
}

#[test]
fn without_loss_a_rate_grows_by_epsilon_beta_value() {
    // 1.25^40, 1.25^41; and with value 0.4, 1.1^80, 1.1^81.
    assert_near(&PATH.sent(42)[40..], &[7523.2, 9404.0]);
    assert_near(&Path { settings: "value=0.4", ..PATH }.sent(82)[80..], &[2048.4, 2253.2]);
}

#[test]
fn loss_takes_beta_times_its_share_off() {
    // Over a capacity C, the next rate is x (1.25 - 0.5 (x - C) / x) = 0.75 x + 0.5 C.
    let sent = Path { capacity: 8000.0, ..PATH }.sent(100);
    assert_near(&sent[41..45], &[9404.0, 11053.0, 12289.7, 13217.3]);
    // It settles where the loss is epsilon: x = C / (1 - 0.5).
    assert_near(&sent[99..], &[16000.0]);
}

#[test]
fn a_delay_of_tau_makes_each_rate_follow_from_tau_plus_one_rounds_before() {
    let sent = Path { tau: 2, capacity: 8000.0, ..PATH }.sent(129);
    assert_eq!(sent[..3], [1.0; 3]);
    assert_near(&sent[120..], &[[7523.2; 3], [9404.0; 3], [11053.0; 3]].concat());
}

#[test]
fn the_special_case_sends_one_plus_epsilon_for_each_packet_received() {
    let sent = Path { schedule: Schedule::OnePlusEpsilon(0.25), capacity: 8000.0, ..PATH }.sent(44);
    assert_near(&sent[40..], &[7523.2, 9404.0, 10000.0, 10000.0]);
}

#[test]
fn fractions_are_carried_over() {
    // The sum of 1.01^t for t from 0 to 99.
    let slow = Path { schedule: Schedule::Constant { epsilon: 0.1, beta: 0.1 }, ..PATH };
    assert_near(&[slow.sent(100).iter().sum()], &[170.5]);
}

#[test]
fn a_path_that_loses_everything_keeps_one_packet_a_round() {
    assert_eq!(Path { capacity: 0.0, ..PATH }.sent(200), [1.0; 200]);
}

#[test]
fn a_lost_ack_holds_the_rate_and_is_not_loss() {
    let sent = Path { ack_arrives: |t| t != 40, ..PATH }.sent(43);
    assert_near(&sent[40..], &[7523.2, 7523.2, 9404.0]);
}

#[test]
fn a_stalled_round_is_left_out_but_shedding_is_fed_back() {
    let stalled = Path {
        shortfall: |t| Shortfall { shed: 0.0, stalled: if t == 40 { 0.8 } else { 0.0 } },
        ..PATH
    };
    assert_near(&stalled.sent(42)[41..], &[7523.2]);
    // 7523.2 (1.25 - 0.5 * 0.8 * (0.2 + 0.8 * 0.8))
    let shed = Path {
        shortfall: |t| Shortfall { shed: if t == 40 { 0.8 } else { 0.0 }, stalled: 0.0 },
        ..PATH
    };
    assert_near(&shed.sent(42)[41..], &[6876.2]);
}

#[test]
fn a_fixed_rate_makes_up_for_a_short_stall_slowly() {
    let stall = |t| Shortfall { shed: 0.0, stalled: if t == 1 { 0.1 } else { 0.0 } };
    let sent = Path { settings: "rate=100kpps", shortfall: stall, ..PATH }.sent(9);
    assert_near(&sent, &[1000.0, 900.0, 1020.0, 1020.0, 1020.0, 1020.0, 1020.0, 1000.0, 1000.0]);
}

#[test]
fn load_keeps_to_its_times_and_stops_when_acks_do() {
    let timed = Path { settings: "rate=1kpps start=0.995s stop=1.995s", ..PATH }.sent(300);
    assert_eq!(timed, [[0.0; 100], [10.0; 100], [0.0; 100]].concat());
    let unanswered = Path { settings: "rate=1kpps", ack_arrives: |t| t < 100, ..PATH }.sent(500);
    assert!(unanswered[..340].iter().all(|&sent| sent == 10.0));
    assert_eq!(unanswered[360..], [0.0; 140]);
}

#[test]
fn a_packet_that_is_only_late_does_not_end_free_growth() {
    // The first counts lack a packet, up to that of the round `found`. Rounds are long, as after a slow handshake.
    let rate_after_the_opening = |found: u64| {
        let (load, mut settings) =
            (parse_targets("198.19.0.1 max=1Mpps").unwrap().remove(0).load, Settings::default());
        settings.duration = 4.0;
        let plans = plan_flows(&[load], &settings, 1).unwrap();
        let mut controller = Controller::for_workers(&plans, &settings, 0.8).remove(0);
        let (mut round, mut sent, mut packets) = (controller.begin_round(0.0).unwrap(), 0.0, 0.0);
        while round.end() < 3.5 {
            let missing = f64::from((2..found).contains(&round.number));
            let ack = Ack { round: round.number, delivered: sent - missing, clock: round.start };
            controller.end_round([controller.quotas()[0].data()], Shortfall::default());
            sent += controller.quotas()[0].data();
            controller.acked(0, ack);
            round = controller.begin_round(round.end()).unwrap();
            packets = controller.quotas()[0].data();
        }
        packets / round.seconds
    };
    let (late, lost) = (rate_after_the_opening(3), rate_after_the_opening(u64::MAX));
    assert!(late > 50.0 * lost, "{late} pps after a late packet, and {lost} after a lost one");
}
