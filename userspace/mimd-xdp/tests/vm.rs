//! The sender and the reflector on a real driver: Intel's igb, emulated by QEMU.

use std::path::Path;

use mimd_testkit::{Guest, Network, REFLECTOR_IFACE, SENDER_IFACE, number, one_link, output_of};
use serde_json::Value;

/// An emulated core is slow, and so must the link be.
const CAPACITY: f64 = 2000.0;
const OLD: &str = "bookworm";
const NEW: &str = "trixie-backports";

fn network(size: u32) -> Network {
    Network::scenario(
        Path::new(env!("CARGO_BIN_EXE_mimd-xdp")),
        &one_link(&format!("{CAPACITY}pps"), &[""]),
        size,
    )
}

fn assert_capacity(what: &str, result: &Value) {
    let share = number(result, "/delivered_pps") / CAPACITY;
    eprintln!("{what}: {:.1}% of the capacity, limited by {}", 100.0 * share, result["limited_by"]);
    assert!((0.95..1.05).contains(&share), "{result}");
}

/// The guest pings the router, which is not behind the shaped link, for as long as it sends.
fn send_from_guest(suite: &str, size: u32, options: &str, zero_copy: bool) -> String {
    let network = network(size);
    let script = format!(
        "mimd-xdp doctor --iface eth0\necho 198.19.0.2 > /list\n\
         mimd-xdp --iface eth0 --targets /list --queues 2 --frame-size {size} --output /result {options} > /log 2>&1 &\n\
         while kill -0 $! 2>/dev/null && ! grep -q Sending /log; do sleep 0.1; done\n\
         ping -q -c 40 -i 0.2 -W 1 198.18.0.1\nwait\ncat /log\necho RESULT; cat /result; echo END"
    );
    let console = Guest::boot(&network, suite, (&network.sender, SENDER_IFACE), &script)
        .console
        .finish()
        .stdout;
    let (log, rest) = console.split_once("RESULT").unwrap_or_else(|| panic!("{console}"));
    eprintln!("{log}");
    let result: Value = serde_json::from_str(rest.split_once("END").unwrap().0).unwrap();
    assert_capacity(&format!("Sender, {suite}, {size} bytes {options}"), &result);
    for queue in 0..2 {
        assert_eq!(result["sender"]["queues"][queue]["zero_copy"], zero_copy);
        assert!(number(&result, &format!("/sender/queues/{queue}/sent_packets")) > 1000.0);
    }
    assert!(log.contains(" 0% packet loss"));
    assert!(log.lines().any(|line| line.contains("Driver") && line.contains("igb")));
    log.to_owned()
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn zero_copy_finds_the_capacity_at_64_bytes() {
    send_from_guest(NEW, 64, "", true);
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn zero_copy_finds_the_capacity_at_1518_bytes() {
    send_from_guest(NEW, 1518, "--xsk-mode zero-copy", true);
}

/// With two queues, the igb gives sending interrupts of its own.
#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn busy_polling_is_given_up_where_it_does_not_drive_sending() {
    assert!(send_from_guest(NEW, 1518, "--busy-poll", true).contains("goes on without it"));
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn forced_copy_mode_finds_the_capacity() {
    send_from_guest(NEW, 64, "--xsk-mode copy", false);
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn the_sender_runs_on_debian_12s_kernel() {
    send_from_guest(OLD, 1518, "", false);
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn the_reflector_runs_on_both_kernels() {
    for (suite, size) in [(NEW, 64), (OLD, 1518)] {
        let mut network = network(size);
        network.stop_reflectors();
        let mut guest = Guest::boot(
            &network,
            suite,
            (&network.hosts[0], REFLECTOR_IFACE),
            "mimd-xdp reflect --iface eth0",
        );
        guest.console.wait_for("native XDP");
        let mut run = network.send(&format!("--frame-size {size}"));
        run.wait_for("Sending");
        let pinged = output_of(
            network.router().command("ping").args("-q -c 20 -i 0.2 -W 1 198.19.0.2".split(' ')),
        );
        assert_capacity(&format!("Reflector, {suite}, {size} bytes"), &run.result());
        assert!(pinged.contains(" 0% packet loss"), "{pinged}");
    }
}
