//! Host lists as other tools keep them.

use std::net::IpAddr;

use mimd_core::{
    evidence::Refusal,
    input::InputError,
    target::{TargetList, read_hosts, read_targets},
};

/// A name's number is the last of its address.
fn resolve(name: &str) -> Result<Vec<IpAddr>, String> {
    let number: u8 = name.replace(|c: char| !c.is_ascii_digit(), "").parse().unwrap_or(99);
    Ok(vec![[198, 18, 0, number].into()])
}

fn read(list: &str) -> Result<TargetList, InputError> {
    read_targets(list, resolve)
}

/// Each target as `--check` prints it, without its usual port.
fn lines(list: &str) -> Vec<String> {
    let list = read(list).unwrap_or_else(|error| panic!("{list}: {error}"));
    list.targets.iter().map(|target| target.to_string().replace(":7862", "")).collect()
}

const INVENTORY: [&str; 5] = [
    "198.19.0.1 name=head login=root@198.19.0.1",
    "198.18.0.1 name=node01 login=ops@node01",
    "198.18.0.3 name=node03 login=ssh://ops@node03:2222",
    "198.18.0.5 name=node05 login=ops@node05",
    "198.19.0.9 name=gpu max=1Gbit login=ml@198.19.0.9",
];

#[test]
fn an_ansible_inventory_gives_each_host_once_with_its_name_and_login() {
    let ini = "head ansible_host=198.19.0.1 motd='a b' # the first\n\n[rack]\nnode[01:06:2]\nnode03:2222\n; gone\n\
        [gpus]\ngpu ansible_host=\"198.19.0.9\" mimd_max=1G\n[gpus:vars]\nansible_user = ml\n\
        [compute:children]\nrack\ngpus\n[compute:vars]\nansible_user=ops\n[all:vars]\nansible_user=root\nntp={{ x }}\n";
    assert_eq!(lines(ini), INVENTORY);
    let yaml = "---\nall:\n  vars: { ansible_user: root, ports: [1, 2] }\n  hosts:\n    head:\n      ansible_host: 198.19.0.1\n  \
        children:\n    compute:\n      vars: &ops\n        ansible_user: ops\n      children:\n        rack:\n          hosts:\n            \
        node[01:06:2]:\n            node03: { <<: *ops, ansible_port: 2222 }\n        gpus:\n          vars: { ansible_user: ml }\n          \
        hosts:\n            gpu: { ansible_host: 198.19.0.9, mimd_max: 1G }\n";
    assert_eq!(lines(yaml), INVENTORY);
    assert_eq!(lines("[db]\ndb-[a:b] ansible_host=2001:db8::1\n2001:db8::2\n").len(), 3);
}

#[test]
fn the_host_files_of_mpi_and_of_parallel_shells_are_read() {
    assert_eq!(
        lines("node01 slots=4 max_slots=8\nops@node02"),
        ["198.18.0.1 name=node01", "198.18.0.2 name=node02 login=ops@node02"]
    );
    let names = |targets: Vec<mimd_core::target::Target>| {
        Vec::from_iter(targets.into_iter().map(|target| target.load.name))
    };
    assert_eq!(
        names(read("node[01-02],gpu[7,9],head").unwrap().targets),
        ["node01", "node02", "gpu7", "gpu9", "head"]
    );
    assert_eq!(
        names(read_hosts(&["node1,node2".into()], Vec::new(), resolve).unwrap()),
        ["node1", "node2"]
    );
}

#[test]
fn a_number_after_a_name_stays_a_port_and_its_silence_says_so() {
    let address = read("node01:4").unwrap().targets[0].address;
    assert!(
        Refusal::NoReflector(address)
            .to_string()
            .contains("the :4 after its name was read as the reflector's UDP port")
    );
}

#[test]
fn kubectl_and_nmap_give_names_and_addresses() {
    let nodes = "NAME   STATUS   ROLES    AGE   VERSION   INTERNAL-IP   EXTERNAL-IP   OS-IMAGE\n\
        w1     Ready    <none>   3d    v1.31.0   198.19.0.1    203.0.113.1   Debian GNU/Linux 12\n";
    assert_eq!(lines(nodes), ["198.19.0.1 name=w1"]);
    let pods = "NAME   READY   STATUS    RESTARTS     AGE   IP           NODE   NOMINATED NODE\n\
        p-1    1/1     Running   2 (1h ago)   3d    198.19.0.7   w1     <none>\n\
        p-2    0/1     Pending   0            3d    <none>       w2     <none>\n";
    assert_eq!(lines(pods), ["198.19.0.7 name=p-1 login=p-1"]);
    assert_eq!(read(pods).unwrap().notices, ["'p-2' is not running and is skipped"]);
    let nmap = "# Nmap 7.93 scan initiated\nHost: 198.19.0.1 (a.example)\tStatus: Up\nHost: 198.19.0.1 (a.example)\tPorts: 22/open/tcp//ssh///\n\
        Host: 198.19.0.2 ()\tStatus: Up\nHost: 198.19.0.3 ()\tStatus: Down\n";
    assert_eq!(lines(nmap), ["198.19.0.1 name=a.example", "198.19.0.2"]);
}

#[test]
fn an_export_is_read_without_its_other_columns_and_masks() {
    let export = "Name,Status,Rack,Role,MAC,IP Address\nn1,Active,R1,Compute,x,198.19.0.10/24\npanel,Active,R1,Patch,,\n";
    assert_eq!(lines(export), ["198.19.0.10 name=n1"]);
    let notices = [
        "these columns are skipped: 'Status', 'Rack', 'Role', 'MAC'",
        "rows without an address are skipped",
    ];
    assert_eq!(read(export).unwrap().notices, notices);
    assert_eq!(lines("hostname,primary_ip\nn1,198.19.0.10"), ["198.19.0.10 name=n1"]);
}

#[test]
fn what_could_be_misread_is_refused_with_the_cause() {
    let laughs = (1..30).fold("g0: &g0\n  children: {}\n".to_owned(), |yaml, n| {
        format!("{yaml}g{n}: &g{n}\n  children: {{ a{n}: *g{0}, b{n}: *g{0} }}\n", n - 1)
    });
    for (list, cause) in [
        ("address,rack,maxx\n198.19.0.1,r,1G", "unknown column 'maxx'"),
        ("address,rack,Max (Mbit)\n198.19.0.1,r,1", "unknown column"),
        ("node01,rack-a", "needs a header"),
        ("[rack]\nnode1 max=1G", "call it mimd_max"),
        ("[rack]\nnode1 ansible_host={{ip}}", "template"),
        ("[rack]\nnode1 ansible_user=-oProxyCommand=x", "no - at first"),
        ("[a:children]\nb\n[b:children]\na\n[a]\nnode1", "its own children"),
        ("[rack]\nnode[1:9:0]", "stride of 0"),
        ("all:\n  hosts:\n    - node1\n", "must hold names"),
        ("NAME STATUS ROLES AGE VERSION\nw1 Ready <none> 3d v1", "-o wide"),
        (&laughs, "too large"),
    ] {
        let error = read(list).unwrap_err().to_string();
        assert!(error.contains(cause), "{list}: {error}");
    }
}
