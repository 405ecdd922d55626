//! The sender and the reflector on real drivers: Intel's igb and virtio-net, emulated by QEMU.

use std::{path::Path, thread, time::Duration};

use mimd_core::settings::Direction::{Forward, Reverse};
use mimd_testkit::{
    Capture, Guest, Model, Namespace, Network, REFLECTOR_IFACE, SENDER_IFACE, number, one_link,
    output_of,
};
use serde_json::Value;

/// An emulated core is slow, and so must the link be.
const CAPACITY: f64 = 2000.0;
const OLD: Model = Model { suite: "bookworm", driver: "igb" };
const NEW: Model = Model { suite: "trixie-backports", driver: "igb" };
const OLD_VIRTIO: Model = Model { driver: "virtio_net", ..OLD };
const NEW_VIRTIO: Model = Model { driver: "virtio_net", ..NEW };

fn program() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_mimd-xdp"))
}

fn network(size: u32) -> Network {
    Network::scenario(program(), &one_link(&format!("{CAPACITY}pps"), &[""]), size)
}

fn assert_capacity(what: &str, result: &Value) {
    let share = number(result, "/delivered_pps") / CAPACITY;
    let bound =
        result["upper_bound_pps"].as_f64().map(|bound| (1e3 * bound / CAPACITY).round() / 10.0);
    eprintln!(
        "{what}: {:.1}% of the capacity, bound {bound:?}, limited by {}, zero-copy {}",
        100.0 * share,
        result["limited_by"],
        result["sender"]["queues"][0]["zero_copy"]
    );
    assert!((0.95..1.05).contains(&share), "{result}");
}

/// What a guest printed before the word RESULT, and the JSON between that and END.
fn log_and_result(console: &str) -> (&str, Value) {
    let (log, rest) = console.split_once("RESULT").unwrap_or_else(|| panic!("{console}"));
    eprintln!("{log}");
    (log, serde_json::from_str(rest.split_once("END").unwrap().0).unwrap())
}

/// The guest pings the router, which is not behind the shaped link, with full-sized packets for as long as
/// it sends.
fn send_from_guest(model: Model, size: u32, options: &str, zero_copy: bool) -> String {
    let network = network(size);
    let script = format!(
        "mimd-xdp doctor --iface eth0\necho 198.19.0.2 > /list\n\
         mimd-xdp --iface eth0 --targets /list --queues 2 --frame-size {size} --output /result {options} > /log 2>&1 &\n\
         while kill -0 $! 2>/dev/null && ! grep -q Sending /log; do sleep 0.1; done\n\
         ping -q -s 1472 -c 45 -i 0.2 -W 1 198.18.0.1\nwait\ncat /log\necho RESULT; cat /result; echo END"
    );
    let console = Guest::boot(&network, model, (&network.sender, SENDER_IFACE), &script)
        .console
        .finish()
        .stdout;
    let (log, result) = log_and_result(&console);
    assert_capacity(&format!("Sender, {model:?}, {size} bytes {options}"), &result);
    for queue in 0..2 {
        assert_eq!(result["sender"]["queues"][queue]["zero_copy"], zero_copy);
        assert!(number(&result, &format!("/sender/queues/{queue}/sent_packets")) > 1000.0);
    }
    assert!(log.contains(" 0% packet loss"));
    assert!(log.lines().any(|line| line.contains("Driver") && line.contains(model.driver)));
    log.to_owned()
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn zero_copy_finds_the_capacity_at_64_bytes() {
    let log = send_from_guest(NEW, 64, "", true);
    assert!(log.contains("$ ethtool -N eth0 rx-flow-hash udp4 sdfn"));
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
    for (model, size) in [(NEW, 64), (OLD, 1518)] {
        let mut network = network(size);
        network.stop_reflectors();
        let mut guest = Guest::boot(
            &network,
            model,
            (&network.hosts[0], REFLECTOR_IFACE),
            "mimd-xdp reflect --iface eth0",
        );
        guest.console.wait_for("native XDP");
        let mut run = network.send(&format!("--frame-size {size}"));
        run.wait_for("Sending");
        let pinged = output_of(
            network.router().command("ping").args("-q -c 20 -i 0.2 -W 1 198.19.0.2".split(' ')),
        );
        assert_capacity(&format!("Reflector, {model:?}, {size} bytes"), &run.result());
        assert!(pinged.contains(" 0% packet loss"), "{pinged}");
    }
}

/// The second run starts while the link is still down from the first one's end. Before the third, the
/// router passes nothing for longer than a handshake usually waits, as a switch with spanning tree does.
#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn runs_follow_each_other_though_each_resets_the_link() {
    let network = network(1518);
    let run = "mimd-xdp 198.19.0.2 --iface eth0 --xsk-mode zero-copy --output";
    let script = format!(
        "{run} /1 > /log 2>&1; {run} /2 >> /log 2>&1; echo BLOCK; sleep 1; {run} /3 >> /log 2>&1\n\
         grep -v sent /log; echo RESULT; echo [; cat /1; echo ,; cat /2; echo ,; cat /3; echo ]; echo END"
    );
    let mut guest = Guest::boot(&network, NEW, (&network.sender, SENDER_IFACE), &script);
    guest.console.wait_for("BLOCK");
    network.add_rule("blocked", "drop");
    thread::sleep(Duration::from_secs(25));
    network.router().nft("delete table inet blocked").unwrap();
    let console = guest.console.finish().stdout;
    let (log, results) = log_and_result(&console);
    (0..3).for_each(|run| assert_capacity("Back to back", &results[run]));
    assert!(log.contains("a switch may then block it"));
}

/// The driver counts every packet that our programs take as dropped. An emulated core stalls often, and
/// then a run rightly blames its own machine, so each case has three tries.
fn assert_bounded_on_virtio(models: &[Model], options: &str) {
    for &model in models {
        let try_once = |_| {
            let (toml, ways) = (one_link(&format!("{CAPACITY}pps"), &[""]), [Forward, Reverse]);
            let mut network =
                Network::with_links(program(), &toml, Default::default(), false, &ways);
            network.stop_reflectors();
            let script = "mimd-xdp reflect --iface eth0 --allow-reverse --allow 198.18.0.0/24";
            let mut far =
                Guest::boot(&network, model, (&network.hosts[0], REFLECTOR_IFACE), script);
            far.console.wait_for("native XDP");
            let script = format!(
                "mimd-xdp doctor --iface eth0\n\
                 mimd-xdp 198.19.0.2 --iface eth0 --duration 20s --output /result {options}\n\
                 echo RESULT; cat /result; echo END"
            );
            let near = Guest::boot(&network, model, (&network.sender, SENDER_IFACE), &script);
            let (_, result) = log_and_result(&near.console.finish().stdout);
            assert_capacity(&format!("Both, {model:?} {options}"), &result);
            result
        };
        let is_bounded = |result: &Value| result["upper_bound_pps"].is_number();
        let result = (0..3).map(try_once).find(is_bounded).expect("no run gave an upper bound");
        assert_eq!(result["limited_by"], "network");
        assert_ne!(result["sender"]["queues"][0]["zero_copy"], true);
        assert!(number(&result, "/delivered_pps") >= 0.97 * CAPACITY, "{result}");
        assert!(number(&result, "/upper_bound_pps") >= CAPACITY, "{result}");
        assert_eq!(result["targets"][0]["reflector_nic"]["drops"], "guest-only");
        assert_eq!(
            result["sender"]["queues"].as_array().unwrap().len(),
            if options.is_empty() { 2 } else { 0 }
        );
    }
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn virtio_at_both_ends_gets_an_upper_bound() {
    assert_bounded_on_virtio(&[NEW_VIRTIO, OLD_VIRTIO], "");
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn virtio_gets_an_upper_bound_in_reverse_too() {
    assert_bounded_on_virtio(&[NEW_VIRTIO], "--reverse");
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn the_benchmark_reports_on_two_ports_and_refuses_one_in_use() {
    let bench = program().with_file_name("mimd-bench");
    let script = "export PATH=/iproute2:/bin; ip=/iproute2/ip\n\
                  $ip link add link eth1 name top type vlan id 5; mimd-bench --ports eth0 eth1; $ip link del top\n\
                  mimd-bench --ports eth0 eth1 --runs 1 --report /report > /dev/null; cat /report\n\
                  sleep 3; mimd-bench queues --ports eth0 eth1 --runs 1";
    let host = Namespace::new().unwrap();
    let guest = Guest::with_two_ports(&host, NEW.suite, &[program(), &bench], script);
    let console = guest.console.finish().stdout;
    eprintln!("{console}");
    for text in ["top is built on eth1", "driver: igb", "Over one queue"] {
        assert!(console.contains(text), "{text}");
    }
    let is_measured = |line: &&str| {
        line.contains("| 1 of 1 | native XDP, zero-copy") && !line.contains("| 0.000 ")
    };
    assert_eq!(console.lines().filter(is_measured).count(), 6);
}

/// Both ends are guests, since the lab's own kernel may lack VLANs and bonds. Each makes the
/// interface `top` with `setup`. Returns the result, and tshark's VLAN id and payload of each frame.
fn between_guests(
    setup: &str,
    [sending, reflecting]: [&str; 2],
    reflector_says: &str,
) -> (Value, Vec<String>) {
    let mut network = Network::pair(program(), 1);
    network.stop_reflectors();
    let address = |host: u8| {
        format!(
            "{setup}\nip link set top up; ip address add 198.18.5.{host}/24 dev top; ip address add 2001:db8::{host}/64 dev top\nsleep 5"
        )
    };
    let script = format!("{}\nmimd-xdp reflect {reflecting}", address(2));
    let mut far =
        Guest::boot_unaddressed(&network, NEW, (&network.hosts[0], REFLECTOR_IFACE), &script);
    network.sender.tc(&shaper("", SENDER_IFACE, CAPACITY, "pfifo limit 64")).unwrap();
    far.console.wait_for(reflector_says);
    let capture = Capture::start(&network.sender, SENDER_IFACE, &["vlan.id", "udp.srcport"]);
    let script = format!(
        "{}\nprintf '198.18.5.2\\n2001:db8::2\\n' | mimd-xdp {sending} --targets - --queues 1 --output /result\necho RESULT; cat /result; echo END",
        address(1)
    );
    let console = Guest::boot_unaddressed(&network, NEW, (&network.sender, SENDER_IFACE), &script)
        .console
        .finish()
        .stdout;
    let (_, result) = log_and_result(&console);
    assert_capacity(sending, &result);
    assert_eq!([&result["targets"][0]["state"], &result["targets"][1]["state"]], ["ok"; 2]);
    (result, capture.valid_frames())
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn a_vlan_works_end_to_end_with_zero_copy_and_valid_tagged_frames() {
    let setup = "ip link set eth0 up; ip link add link eth0 name top type vlan id 100";
    for (options, mode) in [
        (["--iface top", "--iface eth0 --vlan 100"], "native XDP"),
        (["--iface eth0 --vlan 100", "--iface top --xdp-mode generic"], "generic XDP"),
    ] {
        let (result, frames) = between_guests(setup, options, mode);
        assert_eq!(
            (&result["sender"]["vlan"], &result["sender"]["queues"][0]["zero_copy"]),
            (&100.into(), &true.into())
        );
        assert!(frames.iter().all(|frame| frame.split('\t').nth(1) == Some("100")));
        let count = |start: &str| frames.iter().filter(|frame| frame.starts_with(start)).count();
        assert!(
            count("1518\t") > 10_000
                && count("64\t100\t7862") > 100
                && count("84\t100\t7862") > 100
        );
    }
}

#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn a_bond_works_in_copy_mode() {
    let setup = "echo +top > /sys/class/net/bonding_masters; echo active-backup > /sys/class/net/top/bonding/mode\n\
                 echo 100 > /sys/class/net/top/bonding/miimon; echo +eth0 > /sys/class/net/top/bonding/slaves";
    let (result, _) = between_guests(setup, ["--iface top"; 2], "Reflecting");
    assert_eq!(result["sender"]["queues"][0]["zero_copy"], false);
}

/// The guest is a parking lot of two links: `left` crosses the first, `right` the second, `long` both.
#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn a_parking_lot_of_fq_codel_is_filled_and_bounded() {
    const LINK: f64 = 1000.0;
    let toml = one_link("100kpps", &[""]);
    let mut network = Network::scenario(program(), &toml, 1518);
    network.stop_reflectors();
    network.router().ip("route add 198.19.200.0/24 via 198.19.0.2").unwrap();
    let shape = |tc: &str, link: &str| shaper(tc, link, LINK, "fq_codel");
    let script = format!(
        "set -e; mkdir -p /var/run /run; ip=/iproute2/ip\n\
         for host in mid far; do $ip netns add $host; $ip -n $host link set lo up; done\n\
         mid=\"$ip netns exec mid\"; far=\"$ip netns exec far\"\n\
         $ip link add first type veth peer name in1 netns mid\n\
         $ip link add bypass type veth peer name in2 netns mid\n\
         $mid $ip link add second type veth peer name in3 netns far\n\
         up() {{ $1 $ip address add 198.19.$3/24 dev $2; $1 $ip link set $2 up; }}\n\
         up '' first 201.1; up '' bypass 202.1; up \"$far\" in3 203.2\n\
         up \"$mid\" in1 201.2; up \"$mid\" in2 202.2; up \"$mid\" second 203.1\n\
         $mid $ip address add 198.19.200.1 dev lo\n\
         for host in 2 3; do $far $ip address add 198.19.200.$host dev lo; done\n\
         $ip route add 198.19.200.0/24 via 198.19.201.2; $ip route add 198.19.200.3 via 198.19.202.2\n\
         $mid $ip route add 198.19.200.0/24 via 198.19.203.2; $mid $ip route add default via 198.19.202.1\n\
         $far $ip route add default via 198.19.203.1\n\
         sysctl -w net.ipv4.ip_forward=1; $mid sysctl -w net.ipv4.ip_forward=1\n{}\n{}\n\
         $mid mimd-xdp reflect & $far mimd-xdp reflect & sleep 5; echo READY; wait",
        shape("/iproute2/tc", "first"),
        shape("$mid /iproute2/tc", "second"),
    );
    let mut guest = Guest::boot(&network, NEW, (&network.hosts[0], REFLECTOR_IFACE), &script);
    guest.console.wait_for("READY");

    let list = "198.19.200.1 name=left\n198.19.200.2 name=long\n198.19.200.3 name=right\n";
    let options = format!("--duration 20s --expect {}pps", 0.95 * 2.0 * LINK);
    let result: Value =
        serde_json::from_str(&network.send_to(list, &options).finish().stdout).unwrap();
    let share = number(&result, "/delivered_pps") / (2.0 * LINK);
    let kinds: Vec<&Value> =
        result["findings"].as_array().unwrap().iter().map(|finding| &finding["kind"]).collect();
    eprintln!("fq_codel: {:.1}% of the optimum, {kinds:?}, {}", 100.0 * share, result["statement"]);
    assert!((0.95..1.03).contains(&share), "{result}");
    assert!(number(&result, "/upper_bound_pps") >= 2.0 * LINK, "{result}");
}

/// The commands, each after `tc`, that hold `link` to `pps` behind a `queue`.
fn shaper(tc: &str, link: &str, pps: f64, queue: &str) -> String {
    // HTB counts the 1514 bytes of a frame, and not a VLAN tag.
    format!(
        "{tc} qdisc add dev {link} root handle 1: htb default 1\n\
         {tc} class add dev {link} parent 1: classid 1:1 htb rate {}bit burst 15k cburst 15k quantum 60000\n\
         {tc} qdisc add dev {link} parent 1:1 {queue}",
        pps * 1514.0 * 8.0
    )
}

/// The guest shapes the way to a reflector of its own.
#[test]
#[ignore = "needs QEMU; run scripts/test-vm"]
fn bufferbloat_tells_fq_codel_from_a_shared_queue() {
    for (queue, is_shared) in [("pfifo limit 100", true), ("fq_codel", false)] {
        let mut network = Network::scenario(program(), &one_link("100kpps", &[""]), 1518);
        network.stop_reflectors();
        network.router().ip("route add 198.19.200.0/24 via 198.19.0.2").unwrap();
        let script = format!(
            "set -e; mkdir -p /var/run /run; ip=/iproute2/ip; $ip netns add far; far=\"$ip netns exec far\"\n\
             $ip link add out type veth peer name in netns far\n\
             $ip address add 198.19.200.1/24 dev out; $ip link set out up\n\
             $far $ip address add 198.19.200.2/24 dev in; $far $ip link set in up\n\
             $far $ip route add default via 198.19.200.1; sysctl -w net.ipv4.ip_forward=1\n{}\n\
             $far mimd-xdp reflect & sleep 5; echo READY; wait",
            shaper("/iproute2/tc", "out", 500.0, queue)
        );
        let mut guest = Guest::boot(&network, NEW, (&network.hosts[0], REFLECTOR_IFACE), &script);
        guest.console.wait_for("READY");
        let result = network.send_to("198.19.200.2", "--bufferbloat").result();
        eprintln!("{queue}: {}", result["targets"][0]["latency"]);
        let ms = |key: &str| number(&result, &format!("/targets/0/latency/{key}_ms"));
        let (own, beside) = (ms("loaded") - ms("idle"), ms("bystander") - ms("idle"));
        match is_shared {
            true => assert!([own, beside].iter().all(|ms| (180.0..220.0).contains(ms)), "{result}"),
            false => assert!(own > 4.0 && beside < own / 4.0, "{result}"),
        }
    }
}
