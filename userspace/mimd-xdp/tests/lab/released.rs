//! The wire protocol between each released version and this one, in both directions.
//!
//! Rates are fixed and far below the links' capacity, so every packet must be counted.

use std::{fs, path::Path};

use mimd_testkit::{FarEnd, Network, Release, one_link};
use mimd_xdp::lab::SENDING;
use tempfile::NamedTempFile;

use crate::{assert_all_delivered, assert_within, lab, program};

/// The options of each kind of reflector. Host `n` runs the `n`th.
const REFLECTORS: [&str; 2] = ["--iface reflect0", "--socket"];
/// The options that select each way of sending, besides `--iface`.
const SENDERS: &[&str] = &[
    "", // AF_XDP
    "--socket",
];
/// Both hosts, over both IP versions.
const ADDRESSES: [&str; 4] = ["198.19.0.2", "2001:db8:13::2", "198.19.1.2", "2001:db8:13:1::2"];

#[test]
fn released_senders_are_counted_by_these_reflectors() {
    lab(|| assert_counted(Release::First.program(), "", program()));
    for released in Release::Second.and_later() {
        for options in SENDERS {
            lab(|| assert_counted(released, options, program()));
        }
    }
}

#[test]
fn these_senders_are_counted_by_released_reflectors() {
    for released in Release::First.and_later() {
        for options in SENDERS {
            lab(|| assert_counted(program(), options, released));
        }
    }
}

#[test]
fn orders_are_obeyed_between_versions() {
    for released in Release::Second.and_later() {
        for options in ["--bidirectional", "--reverse --socket"] {
            lab(|| assert_counted(released, options, program()));
            lab(|| assert_counted(program(), options, released));
        }
    }
}

/// Sends to both kinds of reflector at once, first without a key and then with one.
fn assert_counted(sender: &Path, options: &str, reflector: &Path) {
    let key = NamedTempFile::new().unwrap();
    fs::write(&key, "a key that both versions hold\n").unwrap();
    let targets = ADDRESSES.map(|address| format!("{address} rate=300pps flows=2\n")).concat();
    let is_reverse = options.contains("--reverse") || options.contains("--bidirectional");
    let sending = if is_reverse { SENDING.join(" ") } else { String::new() };
    let mut network = Network::ending_in(reflector, &one_link("50kpps", &["", ""]), FarEnd::Ipv6);

    for access in [String::new(), format!("--key-file {}", key.path().display())] {
        eprintln!("{} {options} {access}", sender.display());
        network.program = reflector.into();
        for (host, kind) in REFLECTORS.iter().enumerate() {
            network.reflect_with(host, &format!("{kind} {sending} {access}"));
        }
        network.program = sender.into();
        let options = format!("--duration 1s --frame-size imix {options} {access}");
        let result = network.send_to(&targets, &options).result();
        let ways = Vec::from_iter(["forward", "reverse"].iter().filter_map(|way| result.get(way)));
        for way in if ways.is_empty() { vec![&result] } else { ways } {
            assert_all_delivered(way);
            assert_eq!(way["findings"].as_array().map_or(0, Vec::len), 0, "{way}");
            for target in 0..ADDRESSES.len() {
                assert_within(way, &format!("/targets/{target}/packets/delivered"), 50.0..);
            }
        }
    }
}
