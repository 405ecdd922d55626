//! Labs with their reflectors running.

use std::{
    net::{Ipv4Addr, UdpSocket},
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
    thread,
    time::{Duration, Instant},
};

use mimd_core::{scenario::Scenario, settings::Direction, units::FrameSize};
use mimd_xdp::{
    internals::{Ends, Grant, Interface, Route, allowed_cores, on_core},
    lab::DelayLine,
};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Cable, Lab, Namespace, Process, REFLECTOR_IFACE, Run, SENDER_IFACE};

/// A sender's namespace, and what lies beyond it.
pub struct Network {
    /// One for each host.
    pub reflectors: Vec<Process>,
    /// Holds the sender's interface.
    pub sender: Namespace,
    /// The router; a bare pair has none.
    pub router: Option<Namespace>,
    /// Where the reflectors run.
    pub hosts: Vec<Namespace>,
    /// A target list that names every reflector.
    pub targets: String,
    /// The `mimd-xdp` binary.
    pub program: PathBuf,
    /// What was built, unless it is a bare pair.
    pub scenario: Option<Scenario>,
    pub(crate) delays: Vec<DelayLine>,
    /// Further namespaces on the way, which live as long as this does.
    pub(crate) boxes: Vec<Namespace>,
    /// A copy of it that any user may run, once one is needed.
    pub(crate) public_copy: OnceLock<TempDir>,
}

impl Network {
    /// Builds a scenario from its TOML. Host `n` has address 198.19.`n`.2.
    pub fn scenario(program: &Path, toml: &str, frame_size: u32) -> Self {
        Self::scenario_over(program, toml, FrameSize::try_from(frame_size).unwrap(), false)
    }

    /// With `ipv6`, host `n` also has 2001:db8:13:`n`::2, which is the one in its target list.
    pub fn scenario_over(program: &Path, toml: &str, frame: FrameSize, ipv6: bool) -> Self {
        Self::with_links(program, toml, frame, ipv6, &[Direction::Forward])
    }

    /// The same with links for each of `directions`. The reflectors send if that needs them to.
    pub fn with_links(
        program: &Path,
        toml: &str,
        frame: FrameSize,
        ipv6: bool,
        directions: &[Direction],
    ) -> Self {
        let scenario = Scenario::parse(toml).unwrap();
        let lab = Lab::build_over(&scenario, frame, 1, ipv6, directions).unwrap();
        Self {
            scenario: Some(scenario),
            reflectors: lab.start_reflectors(program).unwrap(),
            targets: lab.targets.iter().map(|target| format!("{target}\n")).collect(),
            sender: lab.sender,
            router: Some(lab.router),
            hosts: lab.hosts,
            delays: lab.delays,
            boxes: vec![],
            public_copy: OnceLock::new(),
            program: program.to_owned(),
        }
    }

    /// Builds a scenario with links both ways, and reflectors that send.
    pub fn both_ways(program: &Path, toml: &str) -> Self {
        Self::with_links(
            program,
            toml,
            FrameSize::default(),
            false,
            &[Direction::Forward, Direction::Reverse],
        )
    }

    /// One veth pair from the sender, 198.18.0.1, to a reflector, 198.18.0.2.
    pub fn pair(program: &Path, queues: u32) -> Self {
        let (sender, host) = (Namespace::new().unwrap(), Namespace::new().unwrap());
        let ends = [(&sender, SENDER_IFACE), (&host, REFLECTOR_IFACE)];
        Cable { ends, subnet: Ipv4Addr::new(198, 18, 0, 0), queues, mtu: 1500 }.plug().unwrap();
        Self::between(program, sender, host)
    }

    /// The same over two idle ports of this machine that are cabled to each other. They move into the
    /// lab, which drops their addresses; real NICs come back when it ends.
    pub fn over_ports(program: &Path, ports: [&str; 2]) -> Self {
        let namespaces = [(); 2].map(|()| Namespace::new().unwrap());
        for ((namespace, port), (host, name)) in
            namespaces.iter().zip(ports).zip([(1, SENDER_IFACE), (2, REFLECTOR_IFACE)])
        {
            output_of(Command::new("ip").args([
                "link",
                "set",
                "dev",
                port,
                "netns",
                &namespace.path(),
            ]));
            // An alternative name leaves the port's own as it is. It stays, from an earlier run too.
            if namespace.enter(|| Interface::index_of(name)).is_err() {
                namespace.ip(&format!("link property add dev {port} altname {name}")).unwrap();
            }
            namespace
                .ip(&format!("address add 198.18.0.{host}/24 dev {name}\nlink set {name} up"))
                .unwrap();
        }
        let [sender, host] = namespaces;
        let deadline = Instant::now() + Duration::from_secs(30);
        let is_up = |host, iface| Self::link(host, iface)["operstate"] == "UP";
        while !(is_up(&sender, SENDER_IFACE) && is_up(&host, REFLECTOR_IFACE)) {
            assert!(Instant::now() < deadline, "no carrier; are {ports:?} cabled to each other?");
            thread::sleep(Duration::from_millis(100));
        }
        Self::between(program, sender, host)
    }

    fn between(program: &Path, sender: Namespace, host: Namespace) -> Self {
        let (targets, program) = ("198.18.0.2\n".into(), program.to_owned());
        let mut network = Self {
            reflectors: vec![],
            targets,
            sender,
            router: None,
            scenario: None,
            hosts: vec![host],
            delays: vec![],
            boxes: vec![],
            public_copy: OnceLock::new(),
            program,
        };
        network.restart_reflectors();
        network
    }

    /// Kills every reflector.
    pub fn stop_reflectors(&mut self) {
        self.reflectors.clear();
    }

    /// Starts a new reflector on every host.
    pub fn restart_reflectors(&mut self) {
        self.stop_reflectors();
        let start = |host| Process::reflector(&self.program, host, REFLECTOR_IFACE).unwrap();
        self.reflectors = self.hosts.iter().map(start).collect();
    }

    /// Replaces the reflector on `host` with `mimd-xdp reflect` and these `options`.
    pub fn reflect_with(&mut self, host: usize, options: &str) {
        self.reflectors.remove(host);
        let mut command = self.hosts[host].command(&self.program);
        let reflector = Process::serving(command.arg("reflect").args(options.split_whitespace()));
        self.reflectors.insert(host, reflector.unwrap());
    }

    /// Sends a signal, such as `SIGSTOP`, to the reflector on `host`.
    pub fn signal_reflector(&self, host: usize, name: &str) {
        crate::run::signal(&self.reflectors[host], name);
    }

    /// Stops it for `seconds`.
    pub fn pause_reflector(&self, host: usize, seconds: f64) {
        self.signal_reflector(host, "SIGSTOP");
        thread::sleep(Duration::from_secs_f64(seconds));
        self.signal_reflector(host, "SIGCONT");
    }

    /// A list of `count` targets, all of which the reflector of a pair answers for.
    pub fn many_targets(&self, count: u32) -> String {
        // Its host takes all of 198.18.0.0/15 that is not on the link as its own.
        self.hosts[0].ip("route replace local 198.18.0.0/15 dev lo table main").unwrap();
        self.sender.ip("route replace 198.18.0.0/15 via 198.18.0.2").unwrap();
        (0..count)
            .map(|n| {
                format!("{}\n", Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 1, 0).to_bits() + n))
            })
            .collect()
    }

    /// A second sender, 198.18.1.2, whose packets cross a scenario's links as the first one's do.
    pub fn second_sender(&self) -> Namespace {
        let (router, sender) = (self.router(), Namespace::new().unwrap());
        let ends = [(router, "edge2"), (&sender, SENDER_IFACE)];
        Cable { ends, subnet: Ipv4Addr::new(198, 18, 1, 0), queues: 1, mtu: 1500 }.plug().unwrap();
        router.ip(&format!("rule add iif edge2 table {}", mimd_xdp::lab::EDGE_TABLE)).unwrap();
        // There is no core to spare for forwarding.
        router.receive_on("edge", None).unwrap();
        sender
    }

    /// How frames are addressed across a pair.
    pub fn route(&self) -> Route {
        let mac = |host: &Namespace, iface| host.enter(|| Interface::look_up(iface)).unwrap().mac;
        let ends = Ends {
            local: "198.18.0.1:40000".parse().unwrap(),
            peer: "198.18.0.2:7862".parse().unwrap(),
        };
        Route {
            source: mac(&self.sender, SENDER_IFACE),
            next_hop: mac(&self.hosts[0], REFLECTOR_IFACE),
            ends,
            grant: Grant::default(),
            style: Default::default(),
        }
    }

    /// Starts an iperf3 server for one test on a host. It prints JSON when that is over.
    pub fn iperf3_server(&self, host: usize) -> Run {
        let server = Run::start(self.hosts[host].command("iperf3").args(["-s", "-1", "-J"]), "");
        let listens = || {
            !output_of(self.hosts[host].command("ss").args(["-Hltn", "sport = 5201"])).is_empty()
        };
        assert!(
            (0..500).any(|_| {
                thread::sleep(Duration::from_millis(10));
                listens()
            }),
            "iperf3 does not listen"
        );
        server
    }

    /// The router of a scenario.
    pub fn router(&self) -> &Namespace {
        self.router.as_ref().expect("a bare pair has no router")
    }

    /// Starts a sender with `--json`, the list `targets` and the options in `options`.
    pub fn send_to(&self, targets: &str, options: &str) -> Run {
        let mut command = self.sender.command(&self.program);
        command.args(["--iface", SENDER_IFACE, "--targets", "/dev/stdin", "--json"]);
        Run::start(command.args(options.split_whitespace()), targets)
    }

    /// Starts a sender to every reflector.
    pub fn send(&self, options: &str) -> Run {
        self.send_to(&self.targets, options)
    }

    /// Sends `pps` of someone else's 1518-byte frames along path 0, for `seconds`.
    pub fn send_foreign(&self, pps: f64, seconds: f64) {
        let socket = self.sender.enter(|| Ok(UdpSocket::bind("198.18.0.2:0")?)).unwrap();
        // On the core that forwards, the shapers' interrupts would make this rate uneven.
        on_core(allowed_cores().pop().unwrap(), || {
            let (began, mut rng) = (Instant::now(), fastrand::Rng::with_seed(1));
            for packet in 0..(pps * seconds) as u32 {
                // Even gaps can lock in phase with a full queue, which then drops most of them for a second.
                let due = Duration::from_secs_f64((f64::from(packet) + rng.f64()) / pps);
                thread::sleep(due.saturating_sub(began.elapsed()));
                socket.send_to(&[0; 1472], "198.19.0.2:9").unwrap();
            }
        });
    }

    /// What `ip` says of an interface, with its counters.
    pub fn link(namespace: &Namespace, iface: &str) -> Value {
        let said = output_of(namespace.command("ip").args(["-j", "-s", "link", "show", iface]));
        serde_json::from_str::<Value>(&said).unwrap()[0].take()
    }

    /// What `run` returns, and the bytes of the Ethernet frames that have passed between the sender and the router meanwhile.
    pub fn bytes_during<T>(&self, run: impl FnOnce() -> T) -> (T, f64) {
        self.router().nft("table inet bytes { chain in { type filter hook prerouting priority -400; iifname edge counter; }; chain out { type filter hook postrouting priority 400; oifname edge counter; }; }").unwrap();
        let outcome = run();
        let listing =
            output_of(self.router().command("nft").args(["list", "table", "inet", "bytes"]));
        let words = Vec::from_iter(listing.split_whitespace());
        let counters = words.windows(4).filter(|words| words[0] == "packets");
        // nftables counts IP packets.
        let bytes = counters.map(|words| {
            18.0 * words[1].parse::<f64>().unwrap() + words[3].parse::<f64>().unwrap()
        });
        (outcome, bytes.sum())
    }

    /// Has the router drop `percent` of the packets that match an nftables expression, at random.
    pub fn drop_at_random(&self, matching: &str, percent: u32) {
        let rule = format!("{matching} numgen random mod 100 < {percent} counter drop");
        self.add_rule("faults", &rule);
    }

    /// Has the router count the packets that match an nftables expression, under `name`.
    pub fn count(&self, name: &str, matching: &str) {
        self.add_rule(name, &format!("{matching} counter"));
    }

    /// Has the router apply an nftables rule to what it forwards.
    pub fn add_rule(&self, table: &str, rule: &str) {
        let hook = "type filter hook forward priority 0;";
        self.router()
            .nft(&format!("table inet {table} {{ chain passing {{ {hook} {rule}; }}; }}"))
            .unwrap();
    }

    /// The packets counted under `name` so far. Those dropped at random are under `faults`.
    pub fn counted(&self, name: &str) -> f64 {
        let listing = output_of(self.router().command("nft").args(["list", "table", "inet", name]));
        let mut words = listing.split_whitespace().skip_while(|word| *word != "packets");
        words.nth(1).unwrap().parse().unwrap()
    }
}

/// Runs a command that must succeed, and returns its standard output.
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}
