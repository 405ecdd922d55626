//! Keys, allow-lists and limits, and what strangers get. They are built from the wire format
//! document, and send only to reflectors in the test's own lab.

use std::{
    fs,
    net::UdpSocket,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use hmac::{Hmac, KeyInit, Mac};
use mimd_testkit::{FarEnd, Namespace, Network, number, one_link};
use tempfile::NamedTempFile;

use crate::{assert_all_delivered, assert_noted, assert_within, lab, program, states};

pub const SECRET: &str = "the right key, long enough";
pub const FRONTS: [&str; 2] = ["--iface reflect0", "--socket"];
pub const HELLO: u8 = 0xe0;
const CHALLENGE: u8 = 0xe1;
pub const OPEN: u8 = 0xe2;
pub const ACCEPT: u8 = 0xe3;
const CLOSE: u8 = 0xe4;
pub const REFUSE: u8 = 0xe5;

/// The file, and the option that names it.
pub fn key_file(secret: &str) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, secret).unwrap();
    let option = format!("--key-file {}", file.path().display());
    (file, option)
}

fn hello() -> Vec<u8> {
    [b"\xe0\x01\0\0MIMDnonce123".as_slice(), &[0; 48]].concat()
}

/// `message` as another kind, with the tag of `secret`.
pub fn signed(kind: u8, message: &[u8], secret: &str) -> Vec<u8> {
    with_tag(&[&[kind], &message[1..64]].concat(), secret)
}

pub fn with_tag(message: &[u8], secret: &str) -> Vec<u8> {
    let tag = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes())
        .unwrap()
        .chain_update(message)
        .finalize();
    [message, &tag.into_bytes()[..16]].concat()
}

pub struct Stranger(UdpSocket);

impl Stranger {
    pub fn new(namespace: &Namespace, from: &str) -> Self {
        let socket = namespace.enter(|| Ok(UdpSocket::bind((from, 0))?)).unwrap();
        socket
            .connect("198.19.0.2:7862")
            .and(socket.set_read_timeout(Some(Duration::from_millis(200))))
            .unwrap();
        Self(socket)
    }

    /// The reply, which must be no larger than the request.
    pub fn ask(&self, request: &[u8]) -> Option<Vec<u8>> {
        self.send(request);
        self.waiting().inspect(|reply| assert!(reply.len() <= request.len()))
    }

    pub fn send(&self, request: &[u8]) {
        self.0.send(request).unwrap();
    }

    /// The next datagram, if one comes soon.
    pub fn waiting(&self) -> Option<Vec<u8>> {
        let mut reply = [0; 2000];
        let len = self.0.recv(&mut reply).ok()?;
        Some(reply[..len].to_vec())
    }

    pub fn kind_of_reply(&self, request: &[u8]) -> Option<u8> {
        self.ask(request).map(|reply| reply[0])
    }
}

#[test]
fn only_the_same_key_at_both_ends_gives_a_flow() {
    lab(|| {
        let mut network =
            Network::scenario(program(), &one_link("1Mpps", &["rate = '1kpps'"; 4]), 1518);
        let [right, saved_on_windows, wrong] =
            [SECRET, &format!("\u{feff}{SECRET}\r\n"), "a wrong key, long enough"].map(key_file);
        network.reflect_with(0, &format!("--iface reflect0 {}", right.1));
        network.reflect_with(1, &format!("--socket {}", saved_on_windows.1));
        network.reflect_with(2, &format!("--iface reflect0 {}", wrong.1));
        let keyed = network.send(&format!("--duration 300ms {}", right.1)).result();
        assert_eq!(states(&keyed), ["ok", "ok", "unreachable", "unreachable"]);
        assert_noted(&keyed, "'p2' got no load: its reflector wants a key");
        assert_noted(&keyed, "'p3' got no load: its reflector did not sign");
        assert_eq!(
            states(&network.send("--duration 300ms").result()),
            ["unreachable", "unreachable", "unreachable", "ok"]
        );
    });
}

#[test]
fn wrong_keys_replays_and_unknown_tokens_get_nothing_and_disturb_no_run() {
    lab(|| {
        for front in FRONTS {
            let (mut network, key) = (
                Network::scenario(program(), &one_link("1Mpps", &["rate = '1kpps'"]), 1518),
                key_file(SECRET),
            );
            network.reflect_with(0, &format!("{front} {} --max-flows 2", key.1));
            let mut run = network.send(&format!("--duration 3s {}", key.1));
            run.wait_for("Sending");
            let [owner, thief] = [(); 2].map(|()| Stranger::new(network.router(), "198.19.0.1"));
            for request in
                [hello(), signed(HELLO, &hello(), "wrong"), signed(OPEN, &hello(), "wrong")]
            {
                assert_eq!(thief.kind_of_reply(&request), Some(REFUSE));
            }
            assert_eq!(thief.ask(&hello()[..63]), None);

            let open = signed(OPEN, &owner.ask(&signed(HELLO, &hello(), SECRET)).unwrap(), SECRET);
            let accept = owner.ask(&open).unwrap();
            let poll =
                |slot: u8, token: &[u8]| [&[0xd2, 0, 0, slot], token, &[0, 1], &[0; 8]].concat();
            let own_poll = poll(accept[27], &accept[28..32]);
            assert_eq!((accept[0], owner.kind_of_reply(&own_poll)), (ACCEPT, Some(0xd1)));
            assert_eq!(
                thief.kind_of_reply(&open),
                Some(CHALLENGE),
                "the cookie is for another port"
            );
            assert_eq!(
                [
                    thief.ask(&own_poll),
                    owner.ask(&poll(accept[27], b"junk")),
                    thief.ask(&poll(0, b"junk"))
                ],
                [None, None, None]
            );

            assert_eq!(owner.ask(&signed(CLOSE, &accept, SECRET)), None);
            assert_eq!(
                (owner.kind_of_reply(&open), owner.ask(&own_poll)),
                (Some(REFUSE), None),
                "it is spent"
            );
            assert_all_delivered(&run.result());
        }
    });
}

#[test]
fn a_flood_of_handshakes_gets_no_flow_and_disturbs_no_run() {
    lab(|| {
        for front in FRONTS {
            let mut network =
                Network::scenario(program(), &one_link("1Mpps", &["rate = '1kpps'"]), 1518);
            network.reflect_with(0, &format!("{front} --max-flows 2"));
            let router = network.router();
            router.ip("route add local 198.18.7.0/24 dev lo").unwrap();
            let counter = |hook: &str, matching: &str| {
                format!("chain c {{ type filter hook {hook} priority 0; {matching} counter; }}")
            };
            router
                .nft(&format!("table inet answered {{ {}; }}", counter("input", "udp sport 7862")))
                .unwrap();
            router
                .nft(&format!(
                    "table inet larger {{ {}; }}",
                    counter("input", "udp sport 7862 udp length > 72")
                ))
                .unwrap();
            let flooders: Vec<_> =
                (1..=200).map(|host| Stranger::new(router, &format!("198.18.7.{host}"))).collect();
            let done = AtomicBool::new(false);
            thread::scope(|scope| {
                scope.spawn(|| {
                    // The bound on its length holds even if the test fails before it says that it is done.
                    for kind in [HELLO, OPEN]
                        .into_iter()
                        .cycle()
                        .take(2000)
                        .take_while(|_| !done.load(Relaxed))
                    {
                        let request = [&[kind], &hello()[1..]].concat();
                        flooders.iter().for_each(|flooder| drop(flooder.0.send(&request)));
                        thread::sleep(Duration::from_millis(5));
                    }
                });
                thread::sleep(Duration::from_millis(300));
                // It takes both flows, so the flood has none.
                let result =
                    network.send_to("198.19.0.2 flows=2 rate=1kpps", "--duration 2s").result();
                done.store(true, Relaxed);
                assert_all_delivered(&result);
                assert_eq!(result["targets"][0]["disturbance"], serde_json::Value::Null);
            });
            assert!(network.counted("answered") > 5000.0 && network.counted("larger") == 0.0);
        }
    });
}

#[test]
fn two_reflectors_cannot_be_made_to_answer_each_other() {
    lab(|| {
        for (other, port, crossings) in
            [("--iface reflect0", 7862, 1.0), ("--socket", 7862, 1.0), ("stamp", 862, 2.0)]
        {
            let mut network =
                Network::ending_in(program(), &one_link("1Mpps", &["", ""]), FarEnd::Stamp);
            network.reflect_with(0, "--iface reflect0");
            if other != "stamp" {
                network.reflect_with(1, other);
            }
            network
                .send_to(
                    &format!(
                        "198.19.1.2 rate=1kpps proto={}",
                        if port == 862 { "stamp" } else { "mimd" }
                    ),
                    "--duration 100ms",
                )
                .result();
            network.count("between", "iifname \"path*\" oifname \"path*\" meta l4proto udp");
            // The router speaks in the name of the second reflector.
            let forge = format!(
                "ip saddr 198.19.0.1 udp dport 7862 ip saddr set 198.19.1.2 udp sport set {port}"
            );
            network.router().nft(&format!("table ip forged {{ chain c {{ type filter hook postrouting priority 0; {forge}; }}; }}")).unwrap();
            let stranger = Stranger::new(network.router(), "198.19.0.1");
            for kind in 0..=255 {
                stranger.0.send(&[&[kind], &hello()[1..]].concat()).unwrap();
            }
            thread::sleep(Duration::from_millis(700));
            // HELLO and OPEN get a challenge each. A STAMP reflector answers that once, as it does anything.
            assert_eq!(network.counted("between"), 2.0 * crossings, "{other}");
        }
    });
}

#[test]
fn a_reflector_keeps_to_its_allow_list_and_its_limit_on_flows() {
    lab(|| {
        let mut network = Network::scenario(program(), &one_link("1Mpps", &["", "", ""]), 1518);
        network.reflect_with(0, "--iface reflect0 --allow 2001:db8::/32,198.18.0.0/24");
        network.reflect_with(1, "--socket --allow 198.18.0.3");
        network.reflect_with(2, "--iface reflect0 --max-flows 3");
        let result = network
            .send_to("198.19.0.2 rate=1kpps\n198.19.1.2\n198.19.2.2 flows=4", "--duration 300ms")
            .result();
        assert_eq!(states(&result), ["ok", "unreachable", "unreachable"]);
        assert_noted(&result, "does not allow this source");
        assert_noted(&result, "no room for more flows");
    });
}

#[test]
fn a_sender_keeps_to_a_reflectors_rate_over_all_its_targets_there() {
    lab(|| {
        let mut network = Network::scenario(program(), &one_link("1Mpps", &[""]), 1518);
        network.reflect_with(0, "--iface reflect0 --max-rate 24.288Mbit");
        let list = "198.19.0.2 flows=3\n198.19.0.2 name=fixed rate=50kpps";
        let result = network.send_to(list, "--duration 3s --expect 1Mpps").finish().json(5);
        assert_within(&result, "/packets/sent", 3000.0..=6030.0);
        assert_eq!(
            [0, 1].map(|target| number(&result, &format!("/targets/{target}/reflector_max_pps"))),
            [1500.0, 500.0]
        );
        let older_sender = Stranger::new(network.router(), "198.19.0.1");
        assert_eq!(
            older_sender.kind_of_reply(&hello()),
            Some(REFUSE),
            "it would not keep to the rate"
        );
    });
}
