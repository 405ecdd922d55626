//! Target lists as people save them.

use std::net::IpAddr;

use mimd_core::{
    input::{InputError, decode},
    scenario::Scenario,
    target::{parse_targets, read_hosts, read_targets},
};

const CLEAN: &str = "\
198.19.0.10:7862
198.19.0.11:9 name=\"rack \"\"b\"\", left\" value=0.5 flows=4 max=2.5Gbit
[2001:db8::7]:862 start=1.5s proto=stamp dscp=46
";

fn resolve(name: &str) -> Result<Vec<IpAddr>, String> {
    let name = name.to_lowercase();
    match name.strip_prefix("node") {
        Some(rest) => {
            let digits = rest.replace(|c: char| !c.is_ascii_digit(), "");
            Ok(vec![format!("2001:db8:1::{digits}").parse().unwrap()])
        }
        None if name == "rack.example" => {
            Ok(["2001:db8::9", "198.19.0.9"].map(|ip| ip.parse().unwrap()).into())
        }
        None => Err("no such name".into()),
    }
}

/// The names of a list's targets, with spaces between them.
fn names(list: &str) -> String {
    let list = read_targets(list, resolve).unwrap_or_else(|error| panic!("{list}: {error}"));
    list.targets.into_iter().map(|target| target.load.name).collect::<Vec<_>>().join(" ")
}

fn check_arguments(arguments: &[&str], list: &str) -> Result<String, InputError> {
    let arguments: Vec<String> = arguments.iter().map(|&argument| argument.into()).collect();
    let listed = if list.is_empty() { Vec::new() } else { parse_targets(list).unwrap() };
    Ok(read_hosts(&arguments, listed, resolve)?
        .iter()
        .map(|target| format!("{target}\n"))
        .collect())
}

fn check(bytes: &[u8]) -> Result<String, InputError> {
    let list = read_targets(&decode(bytes)?, resolve)?;
    Ok(list.targets.iter().map(|target| format!("{target}\n")).collect())
}

#[test]
fn every_way_to_save_a_list_gives_the_same_targets() {
    let forms = [
        CLEAN.to_owned(), CLEAN.replacen('\n', " # old name, ip, port\n", 1),
        format!("Targets for the audit\n\n{}", CLEAN.replace(" value=0.5 ", "\tVALUE=0,5\u{a0}").replace("Gbit", "GBIT")),
        format!("Address\n{}\u{1a}", CLEAN.replace("[2001:db8::7]:862", "2001:DB8:0::7").replace("=46", "=ef")),
        "Address,Port,Name,Value,Flows,Max,Start,Proto,DSCP,Notes\n198.19.0.10,,,,,,,,,\"it's, old\"\n,,,,,,,,,\n\
         # skipped \"\n198.19.0.11,9,\"rack \"\"b\"\", left\",\"0,5\",4,2500 Mbps\n[2001:db8::7],,,,,,1500ms,STAMP,EF\n"
            .into(),
        "sep=;\nExport;;;\n;;;\nname;IP address;value;flows;max;start;proto;dscp;\n;198.19.0.10\n\
         \"rack \"\"b\"\", left\"; 198.19.0.11:9 ;0,5;4;2,5G;;;;\n;2001:db8::7;;;;1,5;stamp;46;\n"
            .into(),
        "host\tname\tvalue\tflows\tmax\tstart\tproto\tdscp\n::ffff:198.19.0.10\n\
         198.19.0.11:9\t\"rack \"\"b\"\", left\"\t.5\t4.0\t2.5gbit\n2001:db8::7\t\t\t\t\t1.5\tstamp\t46"
            .into(),
    ];
    for form in forms {
        let windows = format!("\u{feff}{}", form.replace('\n', "\r\n"));
        let utf16 =
            |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for bytes in [
            form.clone().into(),
            windows.clone().into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            assert_eq!(check(&bytes).as_deref(), Ok(CLEAN), "{form}");
        }
    }
}

#[test]
fn a_host_keeps_its_name_and_gets_an_address_that_its_source_can_reach() {
    assert_eq!(
        check(b"Rack.Example\nrack.example:9 source=198.18.0.2").unwrap(),
        "[2001:db8::9]:7862 name=rack.example\n198.19.0.9:9 name=rack.example:9 source=198.18.0.2\n"
    );
}

#[test]
fn what_is_ambiguous_or_wrong_is_named_with_its_line() {
    for (list, line, cause) in [
        ("198.19.0.1 max=1,500kpps", 1, "decimals or thousands"),
        ("address;max\n\n# a\n198.19.0.1;1.500kpps", 4, "decimals or thousands"),
        ("address,value\n198.19.0.1,1,5", 2, "no heading"),
        ("address,maks\n198.19.0.1,1G", 1, "unknown column 'maks'"),
        ("address,ip\n198.19.0.1,a", 1, "two columns"),
        ("198.18.0.1\n198.19.0.1-5,a", 2, "needs a header"),
        ("address,name\n198.19.0.1,\"a\n198.19.0.2,b\n", 2, "quoted cell"),
        ("address,name\n,a", 2, "no address"),
        ("name,address\n#1 rack,198.19.0.1", 2, "may begin a comment"),
        ("rack1 max 2Gbit\n198.19.0.1", 1, "not a setting"),
        ("address,port\n198.19.0.1:9,9", 2, "port is given twice"),
        ("198.19.0.1,a,0.5", 1, "needs a header"),
        ("Racks\n198.19.0.1", 1, "if the line is a title"),
        ("rack-b 198.19.0.1\n198.19.0.2", 1, "not a setting"),
        ("rack.example fast\n198.19.0.2", 1, "not a setting"),
        ("198.19.0.1\nSecond half\n198.19.0.2", 2, "not a setting"),
        ("198.19.1", 1, "not an IPv4 address"),
        ("255.255.255.255", 1, "broadcast"),
        ("[ff02::1]:7862", 1, "multicast"),
        ("rack.example\n2001:db8::9", 2, "duplicate of line 1"),
        ("198.19.0.1 dscp=64", 1, "0 to 63"),
        ("198.19.0.1 source=2001:db8::1", 1, "same IP version"),
    ] {
        let error = check(list.as_bytes()).unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("line {line}: ")) && error.contains(cause),
            "{list}: {error}"
        );
    }
}

#[test]
fn a_range_gives_its_hosts_in_a_list_in_a_table_and_as_an_argument() {
    let three = "198.19.0.9 198.19.0.10 198.19.0.11";
    for (range, hosts) in [
        ("198.19.0.{9..11}", three),
        ("198.19.0.{9...11}", three),
        ("198.19.0.[9:11]", three),
        ("198.19.0.{9,10,11}", three),
        ("198.19.0.9-11", three),
        ("198.19.0.255-198.19.1.0:9", "198.19.0.255:9 198.19.1.0:9"),
        ("[198-199].19.{0,2}.1", "198.19.0.1 198.19.2.1 199.19.0.1 199.19.2.1"),
        ("node[08:10]", "node08 node09 node10"),
        ("node[01-02]:9", "node01:9 node02:9"),
        ("node[1:2]:9", "node1:9 node2:9"),
        ("Node[1-3,07].lab", "node1.lab node2.lab node3.lab node07.lab"),
        ("node{098..100}", "node098 node099 node100"),
        ("node{9..010}", "node009 node010"),
        ("node{1..6..2}", "node1 node3 node5"),
        ("node10-20", "node10-20"),
        ("198.19.0.8/30", "198.19.0.9 198.19.0.10"),
        ("198.19.0.8/31:9", "198.19.0.8:9 198.19.0.9:9"),
        ("198.19.0.8/32", "198.19.0.8"),
        ("2001:db8::/126", "2001:db8::1 2001:db8::2 2001:db8::3"),
        ("2001:db8::/127:9", "[2001:db8::]:9 [2001:db8::1]:9"),
        ("[2001:db8::1/128]:9", "[2001:db8::1]:9"),
        ("[2001:db8::1]:7862", "2001:db8::1"),
        ("2001:db8::{9..10}", "2001:db8::9 2001:db8::10"),
        ("2001:db8::[1:2]:9", "2001:db8::1:9 2001:db8::2:9"),
        ("[2001:db8::[1:2]]:9", "[2001:db8::1]:9 [2001:db8::2]:9"),
        ("2001:db8::9-2001:db8::a", "2001:db8::9 2001:db8::a"),
        ("fe80::2%br-lan.7", "fe80::2%br-lan.7"),
        ("[fe80::{1..2}%eth0]:9", "[fe80::1%eth0]:9 [fe80::2%eth0]:9"),
        ("fe80::2%eth0/127", "fe80::2%eth0 fe80::3%eth0"),
        ("fe80::2/127%eth0", "fe80::2%eth0 fe80::3%eth0"),
    ] {
        assert_eq!(names(range), hosts);
        let written_out: String = hosts.split(' ').map(|host| format!("{host} max=1G\n")).collect();
        let expected = Ok(check(written_out.as_bytes()).unwrap());
        assert_eq!(check(format!("{range} max=1Gb/s").as_bytes()), expected);
        assert_eq!(check(format!("host,max\n\"{range}\",125MB/s").as_bytes()), expected);
        assert_eq!(check_arguments(&[&format!("{range} max=1G")], ""), expected);
    }
}

#[test]
fn a_ranges_name_goes_before_that_of_each_host() {
    assert_eq!(names("198.19.0.8/31 name=a"), "a-198.19.0.8 a-198.19.0.9");
    assert_eq!(names("198.19.0.8-9:9\thost"), "host-198.19.0.8:9 host-198.19.0.9:9");
    assert_eq!(names("node[01-01] name=a"), "a-node01");
    assert_eq!(names("198.19.0.8/32 name=a"), "a");
}

#[test]
fn a_zone_is_kept_and_tells_two_targets_apart() {
    let list = "fe80::2%eth0\n[fe80::2%eth1]:7862\nfe80::2%2 name=a\nfe80::2";
    let zones: Vec<_> = parse_targets(list).unwrap().into_iter().map(|t| t.load.zone).collect();
    assert_eq!(zones, [Some("eth0".into()), Some("eth1".into()), Some("2".into()), None]);
    assert_eq!(
        check(list.as_bytes()).unwrap(),
        "[fe80::2%eth0]:7862\n[fe80::2%eth1]:7862\n[fe80::2%2]:7862 name=a\n[fe80::2]:7862\n"
    );
}

#[test]
fn a_hosts_files_first_name_is_the_targets() {
    assert_eq!(
        check(b"198.19.0.2\tweb1.lab web1 # old\nfe80::2%eth0 Db flows=4").unwrap(),
        "198.19.0.2:7862 name=web1.lab\n[fe80::2%eth0]:7862 name=Db flows=4\n"
    );
}

#[test]
fn a_title_or_a_comment_may_mention_a_range() {
    for title in ["Audit of 2001:db8::/32", "Behind fe80::1%eth0", "node[01-04] and more", "Rack b"]
    {
        let list = read_targets(&format!("{title}\n198.19.0.1"), resolve).unwrap();
        assert_eq!((list.titles, list.targets.len()), (vec![1], 1), "{title}");
    }
    assert_eq!(names("name,address\n# was,198.19.0.0/24\na,198.19.0.1"), "a");
}

#[test]
fn a_bad_spelling_is_named_with_its_line_or_its_argument() {
    let long_name = format!("198.19.0.1-2 name={}", "a".repeat(65));
    for (text, cause) in [
        ("198.19.0.{20..10}", "backwards"),
        ("198.19.0.20-10", "backwards"),
        ("198.19.0.10-256", "up to 255"),
        ("198.19.0.1-2001:db8::1", "up to 255"),
        ("2001:db8::8-10", "whole IPv6 address"),
        ("198.19.0.{255..256}", "'198.19.0.256' is not an IPv4 address"),
        ("198.19.0.{1..2", "unpaired"),
        ("node[1-2}", "unpaired"),
        ("node{1..{2..3}}", "nested"),
        ("node[]", "decimal numbers"),
        ("node{a..c}", "decimal numbers"),
        ("node{1..9..0}", "stride of 0"),
        ("node{1..99999999999999999999}", "too long"),
        ("node[1-2]:0", "from 1 to 65535"),
        ("198.19.0.1:{1..2}", "from 1 to 65535"),
        ("198.19.0.{1,1}", "duplicate"),
        ("198.19.0.10/24", "write 198.19.0.10 or 198.19.0.0/24"),
        ("198.19.0.0/33", "from 0 to 32"),
        ("198.19.{0..1}.0/24", "not a prefix"),
        ("224.0.0.0/30", "'224.0.0.1' is a multicast"),
        ("2001:db8::1%eth0", "no zone"),
        ("198.19.0.1%eth0", "no zone"),
        ("rack.example%eth0", "no zone"),
        ("fe80::2%", "interface's name"),
        ("fe80::2%eth0:7862", "[fe80::2%eth0]:7862"),
        ("198.19.0.2 10Gbit", "'10Gbit' is not a setting"),
        ("198.19.0.2 flows 4", "'flows' is not a setting"),
        ("198.19.0.2 flow 4", "'4' is not a setting"),
        ("198.19.0.2 web STAMP", "'STAMP' is not a setting"),
        ("198.19.0.2 ef", "'ef' is not a setting"),
        ("198.19.0.2 name=rack b", "'b' is not a setting"),
        ("198.19.0.2 web name=db", "name is given twice"),
        ("198.19.0.2 198.19.0.3", "second address"),
        ("198.19.0.2 web fe80::2%eth0", "second address"),
        ("node1 node2 flows=2", "'node2' is not a setting"),
        (&long_name, "at most 64 bytes"),
        ("node{1..1000000000}", "at most 1048576 targets"),
        ("node{0..18446744073709551615,1}{1..9}", "at most 1048576 targets"),
        ("10.{0..255}.{0..255}.{0..255}", "at most 1048576 targets"),
        ("0.0.0.0/0", "at most 1048576 targets"),
        ("2001:db8::/32 flows=1024", "at most 1048576 targets"),
        ("::/0", "at most 1048576 targets"),
        ("198.19.0.0/21 flows=1024", "at most 1048576 flows"),
    ] {
        let error = check(format!("198.18.0.1\n{text}").as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with("line 2: ") && error.contains(cause), "{text}: {error}");
        let error = check_arguments(&["198.18.0.1", text], "").unwrap_err().to_string();
        let place = format!("argument '{}", &text[..text.len().min(60)]);
        assert!(error.starts_with(&place) && error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn arguments_come_before_the_list() {
    assert_eq!(
        check_arguments(&["198.19.0.2 flows=4", "198.19.0.1 b"], "198.19.0.1").unwrap(),
        "198.19.0.2:7862 flows=4\n198.19.0.1:7862 name=b\n198.19.0.1:7862\n"
    );
    assert_eq!(check_arguments(&[], CLEAN).unwrap(), CLEAN);
}

#[test]
fn errors_in_arguments_speak_of_no_line_and_no_title() {
    for (arguments, list, cause) in [
        (&["198.19.0.2", "flows=4"][..], "", "quote it with its host, as in '198.19.0.2 flows=4'"),
        (&["racks"], "", "argument 'racks': cannot find the host"),
        (&["Rack b"], "", "not a setting"),
        (&[""], "", "no host"),
        (&["# a"], "", "no host"),
        (&["198.19.0.2\nnode1"], "", "its own argument"),
        (&[], "", "no targets"),
        (&["198.19.0.1-3", "198.19.0.2"], "", "duplicate of argument '198.19.0.1-3'"),
        (&["198.19.0.2 a"], "198.19.0.1 a", "duplicate of a target in the list"),
        (&["rack.example"], "2001:db8::9", "duplicate of a target in the list"),
        (&["[fe80::2%eth0]:7862"], "fe80::2%eth0", "duplicate of a target in the list"),
        (&["10.0.0.0/12"], "198.19.0.1-3", "at most 1048576 targets"),
        (&["198.18.0.1"], "198.19.{0..3}.{0..255} flows=1024", "at most 1048576 flows"),
    ] {
        let error = check_arguments(arguments, list).unwrap_err().to_string();
        assert!(error.contains(cause), "{arguments:?}: {error}");
        assert!(!error.contains("line ") && !error.contains("title"), "{error}");
    }
}

#[test]
fn quotes_around_a_name_without_spaces_are_part_of_it() {
    assert_eq!(parse_targets("198.19.0.1 name=\"a\"").unwrap()[0].load.name, "\"a\"");
}

#[test]
fn a_scenarios_keys_and_units_have_any_letter_case_and_its_names_do_not() {
    let clean = "[[link]]\nname = 'A'\ncapacity = '1.5kpps'\nchanges = [{ at = '1s', capacity = '1G' }]\n\
                 [[path]]\nname = 'p'\nlinks = ['A']\nuse = { A = 0.5 }";
    let messy = "[[LINK]]\nName = 'A'\nCAPACITY = '1,5 KPPS'\nChanges = [{ At = '1S', Capacity = '1g' }]\n\
                 [[Path]]\nNAME = 'p'\nLinks = ['A']\nUse = { A = 0.5 }";
    assert_eq!(Scenario::parse(messy).unwrap(), Scenario::parse(clean).unwrap());
    let twice = Scenario::parse(&format!("{clean}\nNAME = 'q'")).unwrap_err();
    assert!(twice.to_string().contains("another letter case"), "{twice}");
}
