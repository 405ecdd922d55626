//! The wire protocol between the released version and this one, in both directions.
//!
//! Rates are fixed and far below the links' capacity, so every packet must be counted.

use std::{fs, path::Path};

use mimd_testkit::{FarEnd, Network, one_link, released};
use tempfile::NamedTempFile;

use crate::{assert_all_delivered, assert_within, program};

/// The options of each kind of reflector. Host `n` runs the `n`th.
const REFLECTORS: [&str; 2] = ["--iface reflect0", "--socket"];
/// The options that select each way in which this version sends, besides `--iface`.
const SENDERS: &[&str] = &[
    "", // AF_XDP
    "--socket",
];
/// Both hosts, over both IP versions.
const ADDRESSES: [&str; 4] = ["198.19.0.2", "2001:db8:13::2", "198.19.1.2", "2001:db8:13:1::2"];

#[test]
fn the_released_sender_is_counted_by_these_reflectors() {
    lab!();
    assert_counted(released::program(), "", program());
}

#[test]
fn these_senders_are_counted_by_the_released_reflectors() {
    lab!();
    for options in SENDERS {
        assert_counted(program(), options, released::program());
    }
}

/// Sends to both kinds of reflector at once, first without a key and then with one.
fn assert_counted(sender: &Path, options: &str, reflector: &Path) {
    let key = NamedTempFile::new().unwrap();
    fs::write(&key, "a key that both versions hold\n").unwrap();
    let targets = ADDRESSES.map(|address| format!("{address} rate=300pps flows=2\n")).concat();
    let mut network = Network::ending_in(reflector, &one_link("50kpps", &["", ""]), FarEnd::Ipv6);

    for access in [String::new(), format!("--key-file {}", key.path().display())] {
        eprintln!("{} {options} {access}", sender.display());
        network.program = reflector.into();
        for (host, kind) in REFLECTORS.iter().enumerate() {
            network.reflect_with(host, &format!("{kind} {access}"));
        }
        network.program = sender.into();
        let options = format!("--duration 1s --frame-size imix {options} {access}");
        let result = network.send_to(&targets, &options).result();
        assert_all_delivered(&result);
        for target in 0..ADDRESSES.len() {
            assert_within(&result, &format!("/targets/{target}/packets/delivered"), 50.0..);
        }
    }
}
