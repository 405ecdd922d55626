//! Each thing that stands in the way gets one message, with its cure.

use mimd_testkit::{Network, REFLECTOR_IFACE, Run};

use crate::{lab, program};

#[test]
fn without_root_the_cure_is_sudo() {
    lab(|| {
        let network = Network::pair(program(), 1);
        for args in ["--iface send0 --targets /dev/stdin", "reflect --iface send0", "demo"] {
            let mut command = network.sender.command("setpriv");
            command.args(["--bounding-set=-all", "--inh-caps=-all", "--securebits=+noroot"]);
            // A root without capabilities may not reach another user's directory, so it runs a copy.
            let directory = tempfile::tempdir().unwrap();
            let copy = directory.path().join("mimd-xdp");
            std::fs::copy(program(), &copy).unwrap();
            let run = Run::start(command.arg(copy).args(args.split(' ')), "198.18.0.2");
            run.finish().assert_refused(1, &["needs root", "sudo"]);
        }
    });
}

#[test]
fn an_interface_that_cannot_be_used_is_named_with_the_cure() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let on = |iface| {
            Run::start(
                network.sender.command(program()).args([
                    "--targets",
                    "/dev/stdin",
                    "--iface",
                    iface,
                ]),
                "198.18.0.2",
            )
        };
        on("none0").finish().assert_refused(2, &["no interface 'none0'", "ip link"]);
        network
            .send("--frame-size 1519")
            .finish()
            .assert_refused(2, &["MTU of 1500", "--frame-size 1518"]);
        network.send("--queues 2").finish().assert_refused(2, &["the 1 of send0", "ethtool -L"]);
        network.sender.ip("address flush dev send0").unwrap();
        network.send("").finish().assert_refused(1, &["no IPv4 address", "ip address add"]);
        network.hosts[0].ip("link set reflect0 down").unwrap();
        network.send("").finish().assert_refused(1, &["no carrier", "cable"]);
        network.sender.ip("link set send0 down").unwrap();
        network.send("").finish().assert_refused(1, &["send0 is down", "ip link set send0 up"]);
    });
}

#[test]
fn another_xdp_program_is_never_replaced() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let host = &network.hosts[0];
        let id = || Network::link(host, REFLECTOR_IFACE)["xdp"]["prog"]["id"].as_u64().unwrap();
        let before = id();
        for args in ["--iface reflect0 --targets /dev/stdin", "reflect --iface reflect0"] {
            let refused =
                Run::start(host.command(program()).args(args.split(' ')), "198.18.0.1").finish();
            refused.assert_refused(1, &[&format!("another XDP program (id {before})"), "xdp off"]);
            assert_eq!(id(), before);
        }
    });
}
