//! Target lists as people save them.

use std::net::IpAddr;

use mimd_core::{
    input::{InputError, decode},
    scenario::Scenario,
    target::{parse_targets, read_targets},
};

const CLEAN: &str = "\
198.19.0.10:7862
198.19.0.11:9 name=\"rack \"\"b\"\", left\" value=0.5 flows=4 max=2.5Gbit
[2001:db8::7]:862 start=1.5s proto=stamp dscp=46
";

fn check(bytes: &[u8]) -> Result<String, InputError> {
    let resolve = |name: &str| match &*name.to_lowercase() {
        "rack.example" => {
            Ok(["2001:db8::9", "198.19.0.9"].map(|ip| ip.parse::<IpAddr>().unwrap()).into())
        }
        _ => Err("no such name".into()),
    };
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
        ("address,host\n198.19.0.1,a", 1, "two columns"),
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
        ("198.19.0.0/24", 1, "prefix length"),
        ("fe80::1%eth0", 1, "zone"),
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
