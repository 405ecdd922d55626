//! What a reflector that sends gives to those who should get nothing. Their messages are built from the
//! wire format document, and go only to reflectors in the test's own lab.

use std::{
    thread,
    time::{Duration, Instant},
};

use mimd_core::{settings::Direction, units::FrameSize};
use mimd_testkit::{Network, number, one_link};

use crate::{
    access::{ACCEPT, FRONTS, HELLO, OPEN, REFUSE, SECRET, Stranger, key_file, signed, with_tag},
    expect_figure, expect_within, lab, program,
};

const MARK: u8 = 0xd3;
const LOAD: u8 = 0xd7;

fn source(options: &str) -> Network {
    let toml = one_link("1Mpps", &[""]);
    let mut network =
        Network::with_links(program(), &toml, FrameSize::default(), false, &[Direction::Reverse]);
    network.source_with(0, options);
    network
}

/// From a sender that keeps to limits, and wants load.
fn hello() -> Vec<u8> {
    [b"\xe0\x01\0\x05MIMDnonce123".as_slice(), &[0; 48]].concat()
}

/// For 1 kpps of 1518-byte frames, which holds, on the flow that `accept` granted.
fn order(accept: &[u8], sequence: u8, proof: &[u8], secret: &str) -> Vec<u8> {
    let rest = [0, 0, 0, sequence, 0, sequence, 0x05, 0xee, 0, 0, 0, 10, 0, 0, 0x27, 0x10];
    with_tag(&[&[0xd6], &accept[25..32], &rest, proof, &[2, 0, 0, 0]].concat(), secret)
}

/// Returns the asker and its ACCEPT.
fn open_flow(network: &Network) -> (Stranger, Vec<u8>) {
    let asker = Stranger::new(&network.sender, "198.18.0.2");
    let challenge = asker.ask(&signed(HELLO, &hello(), SECRET)).unwrap();
    let accept =
        asker.ask(&signed(OPEN, &[&hello()[..4], &challenge[4..]].concat(), SECRET)).unwrap();
    assert_eq!(accept[0], ACCEPT);
    (asker, accept)
}

/// For how many seconds from now the router sees load.
fn load_lasts(network: &Network, mut meanwhile: impl FnMut()) -> f64 {
    let (began, mut count, mut seconds) = (Instant::now(), network.counted("load"), 0.0);
    while began.elapsed().as_secs_f64() < (seconds + 0.7_f64).min(6.0) {
        meanwhile();
        thread::sleep(Duration::from_millis(100));
        let time = began.elapsed().as_secs_f64();
        if std::mem::replace(&mut count, network.counted("load")) != count {
            seconds = time;
        }
    }
    seconds
}

#[test]
fn forged_sources_wrong_keys_replays_and_blind_orders_draw_no_more_than_they_sent() {
    lab(|| {
        for front in FRONTS {
            let key = key_file(SECRET);
            let network = source(&format!("{front} {}", key.1));
            network.count("load", "iifname path0 @th,64,8 0xd7");
            let ((asker, accept), thief) =
                (open_flow(&network), Stranger::new(&network.sender, "198.18.0.2"));
            assert_eq!(thief.kind_of_reply(&signed(HELLO, &hello(), "wrong")), Some(REFUSE));

            // Each reply is checked to be no larger than its request.
            for (sequence, guess) in
                (1..).zip([[0; 4], [0xff; 4], accept[28..32].try_into().unwrap()])
            {
                assert_eq!(
                    asker.kind_of_reply(&order(&accept, sequence, &guess, SECRET)),
                    Some(MARK)
                );
            }
            let proof = asker.ask(&order(&accept, 4, &[0; 4], SECRET)).unwrap()[14..18].to_vec();
            let good = order(&accept, 5, &proof, SECRET);
            assert_eq!(thief.ask(&good), None, "it is for other ends");
            assert_eq!(asker.ask(&order(&accept, 5, &proof, "wrong")), None);
            assert_eq!(asker.ask(&good[..32]), None);
            assert_eq!(asker.ask(&order(&accept, 4, &proof, SECRET)), None, "its number is spent");
            // In the asker's name, by one who sees none of its packets.
            assert_eq!(asker.ask(&order(&[7; 64], 5, &proof, SECRET)), None);
            assert_eq!(network.counted("load"), 0.0);

            // The rightful order holds for a second, however often it is replayed.
            assert!(load_lasts(&network, || asker.send(&good)) < 1.5);
            assert!(network.counted("load") < 1020.0, "{}", network.counted("load"));
            expect_figure("the load", network.counted("load"), 700.0..1020.0, "");
            assert_eq!(asker.waiting().unwrap()[0], LOAD);
        }
    });
}

#[test]
fn load_ends_when_its_asker_dies_or_goes_on_ordering_without_receiving() {
    lab(|| {
        let key = key_file(SECRET);
        for front in FRONTS {
            let network = source(&format!("{front} {}", key.1));
            network.count("load", "iifname path0 @th,64,8 0xd7");
            let mut run = network.send(&format!("--reverse --max-rate 2kpps {}", key.1));
            run.wait_for_second(1);
            run.signal("SIGKILL");
            let lasted = load_lasts(&network, || {});
            assert!((0.5..2.0).contains(&lasted), "{lasted}");

            let ((asker, accept), mut sequence) = (open_flow(&network), 1);
            let proof = asker.ask(&order(&accept, 1, &[0; 4], SECRET)).unwrap()[14..18].to_vec();
            let lasted = load_lasts(&network, || {
                sequence += 1;
                asker.send(&order(&accept, sequence, &proof, SECRET));
            });
            assert!((2.0..3.0).contains(&lasted), "{lasted}");
        }
    });
}

#[test]
fn two_askers_together_stay_under_the_reflectors_limit() {
    lab(|| {
        for front in FRONTS {
            let network = source(&format!("{front} --max-rate 48.576Mbit"));
            network.count("load", "iifname path0 @th,64,8 0xd7");
            let list = ["198.19.0.2 rate=50kpps flows=2"];
            let mut runs =
                [(); 2].map(|()| network.send_as_nobody(&list, "--reverse -t 3 --expect 50kpps"));
            runs.iter_mut().for_each(|run| run.wait_for_second(1));
            let (began, before) = (Instant::now(), network.counted("load"));
            thread::sleep(Duration::from_millis(1200));
            let pps = (network.counted("load") - before) / began.elapsed().as_secs_f64();
            assert!(pps < 4000.0, "{pps}");
            expect_figure("the rate", pps, 3000.0..4000.0, "");
            for result in runs.map(|run| run.finish().json(5)) {
                assert_eq!(
                    (&result["limited_by"], number(&result, "/packets/lost")),
                    (&"reflector".into(), 0.0)
                );
                expect_within(&result, "/delivered_pps", 1200.0..3000.0);
            }
        }
    });
}
