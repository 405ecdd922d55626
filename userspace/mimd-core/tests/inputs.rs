//! The readers of target lists and scenarios.

use std::net::Ipv4Addr;

use mimd_core::{
    input::decode,
    plan::MOST_FLOWS,
    scenario::Scenario,
    target::{parse_targets, read_hosts},
    units::{FrameSize, Rate},
};
use proptest::{prelude::*, test_runner::RngSeed};

const VALID: &str =
    "[[link]]\nname = 'a'\ncapacity = '1kpps'\n\n[[path]]\nname = 'p'\nlinks = ['a']\nvalue = 1\n";

#[test]
fn the_optimum_respects_caps_and_times() {
    let scenario = Scenario::parse(&format!("{VALID}max = '5.12Mbit'\nstop = '2s'")).unwrap();
    let frame = FrameSize::try_from(1000).unwrap();
    assert_eq!([1.0, 3.0].map(|time| scenario.optimum(frame, time).unwrap()), [640.0, 0.0]);
}

#[test]
fn a_bad_scenario_is_refused_with_its_line_and_cause() {
    for (from, to, line, cause) in [
        ("['a']", "['b']", 7, "unknown link 'b'"),
        ("['a']", "['a', 'a']", 7, "twice"),
        ("['a']", "[]", 7, "at least one link"),
        ("value = 1", "[[path]]\nname = 'p'\nlinks = ['a']", 9, "duplicate path name 'p'"),
        ("\n\n", "\n[[link]]\nname = 'a'\ncapacity = '1G'\n", 5, "duplicate link name 'a'"),
        ("1kpps", "-1kpps", 3, "above zero"),
        ("\n\n", "\nqueue = -1\n", 4, "queue must"),
        ("value = 1", "value = nan", 8, "value 'NaN'"),
        ("value = 1", "value = -0.5", 8, "above 0"),
        ("\n\n", "\nqueue = '16'\n", 4, "queue must"),
        ("\n\n", "\nloss = 3\n", 4, "3% is 0.03"),
        ("\n\n", "\nunfairness = nan\n", 4, "unfairness NaN"),
        ("\n\n", "\ndelay = '-1ms'\n", 4, "negative"),
        (
            "\n\n",
            "\nchanges = [{ at = '2s', capacity = '1G' },\n{ at = '1s', capacity = '1G' }]\n",
            5,
            "order of time",
        ),
        ("value = 1", "use = { b = 0.5 }", 8, "not among the path's links"),
        ("value = 1", "use = { a = 1.5 }", 8, "at most 1"),
        ("value = 1", "delay = '100'", 8, "at most 1s"),
        ("value", "valeu", 8, "unknown field `valeu`"),
        ("name = 'p'", "name = 'p", 6, "string"),
    ] {
        let error = Scenario::parse(&VALID.replace(from, to)).unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("line {line}: ")) && error.contains(cause),
            "{to}: {error}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_rate_reads_back_as_it_was_written(text in "[1-9][0-9]{0,2}(\\.[0-9]{1,6})?[kMG]?(pps|bit)") {
        let rate: Rate = text.parse().unwrap();
        prop_assert_eq!(rate.to_string().parse(), Ok(rate));
    }

    #[test]
    fn a_list_that_is_accepted_prints_as_the_same_list(
        text in "198\\.19\\.0\\.1(:[0-9]{1,5})?( (name|value|flows|max|rate|start|STOP)=[0-9.]{1,3}(|s|ms|kpps|G)){0,2}"
    ) {
        if let Ok(targets) = parse_targets(&text) {
            prop_assert_eq!(parse_targets(&targets[0].to_string()), Ok(targets));
        }
    }

    #[test]
    fn a_rate_in_bytes_is_eight_times_that_in_bits(amount in "[1-9][0-9]{0,2}(\\.[0-9]{1,6})?[kMG]?") {
        let Ok(Rate::Bits(bits)) = format!("{amount}bit").parse() else { panic!("{amount}") };
        prop_assert_eq!(format!("{amount}b/s").parse(), Ok(Rate::Bits(bits)));
        prop_assert_eq!(format!("{amount}B/s").parse(), Ok(Rate::Bits(8.0 * bits)));
    }

    #[test]
    fn every_spelling_of_a_range_equals_its_written_out_list(
        first in 0..200u8, steps in 0..50u8, rest in "(:9)?( flows=2)?( proto=stamp)?"
    ) {
        let last = first + steps;
        let list: String = (first..=last).map(|n| format!("198.19.0.{n}{rest}\n")).collect();
        let each: Vec<String> = (first..=last).map(|n| n.to_string()).collect();
        for range in [
            format!("{{{first}..{last}}}"), format!("{{{first}...{last}}}"), format!("[{first}:{last}]"),
            format!("[{first}-{last}]"), format!("{first}-{last}"), format!("{first}-198.19.0.{last}"),
            format!("{{{}}}", each.join(",")),
        ] {
            prop_assert_eq!(parse_targets(&format!("198.19.0.{range}{rest}")).unwrap(), parse_targets(&list).unwrap());
        }
    }

    #[test]
    fn a_prefix_gives_all_its_addresses_but_the_first_and_the_last(subnet in 0..256u32, host_bits in 2..9u32) {
        let network = Ipv4Addr::new(198, 19, 0, 0).to_bits() + (subnet << host_bits);
        let list: String =
            (1..(1 << host_bits) - 1).map(|n| format!("{}\n", Ipv4Addr::from_bits(network + n))).collect();
        let prefix = format!("{}/{}", Ipv4Addr::from_bits(network), 32 - host_bits);
        prop_assert_eq!(parse_targets(&prefix).unwrap(), parse_targets(&list).unwrap());
    }

    #[test]
    fn a_range_counts_against_the_limit_as_the_hosts_that_it_gives(
        range in "10\\.\\{[0-3]\\.\\.[3-6]\\}\\.\\[1,[2-5]-[5-9]\\]\\.1|10\\.0\\.0\\.0/(2[5-9]|3[0-2])|fe80::/12[1-8]|10\\.0\\.0\\.[1-9]-[1-9][0-9]"
    ) {
        let room = MOST_FLOWS - parse_targets(&range).unwrap().len();
        // The first name cannot be found, so a list that passes the count is not expanded.
        let refusal = |others| parse_targets(&format!("n[1-{others}]\n{range}")).unwrap_err().to_string();
        prop_assert!(refusal(room).contains("cannot find the host 'n1'"));
        prop_assert!(refusal(room + 1).contains("at most 1048576 targets"));
    }

    #[test]
    fn targets_of_every_spelling_print_as_the_same_list(
        text in "(198\\.19\\.0\\.(1|1-3|8/30|\\{1,5\\})(:9)?|fe80::(2|\\[1:3\\]|/126)%[a-z0-9.-]{1,15}|\\[fe80::2%eth0\\]:[1-9])( web[0-9]){0,2}( max=[1-9]M[bB]/s)?"
    ) {
        let targets = parse_targets(&text).unwrap();
        let printed: Vec<String> = targets.iter().map(ToString::to_string).collect();
        prop_assert_eq!(&parse_targets(&printed.join("\n")).unwrap(), &targets);
        prop_assert_eq!(read_hosts(&printed, Vec::new(), |_| Err("no names".into())), Ok(targets));
    }

    #[test]
    fn a_jumbled_range_is_read_alike_as_a_line_and_as_an_argument(
        text in "(198\\.19\\.0\\.|fe80::|\\[fe80::|n|\\[)([\\[\\]{}:/%,é-]|\\.\\.|[0-3]|\\[1-2\\]|\\{1,3\\}){0,7}"
    ) {
        let line = parse_targets(&text).ok();
        prop_assert_eq!(read_hosts(&[text], Vec::new(), |_| Err("no names".into())).ok(), line);
    }

    #[test]
    fn errors_for_arbitrary_bytes_are_one_printable_line(bytes in any::<Vec<u8>>(), text in ".*") {
        for bytes in [&bytes, text.as_bytes()] {
            let targets = decode(bytes).and_then(|text| parse_targets(&text)).unwrap_err();
            let scenario = decode(bytes).and_then(|text| Scenario::parse(&text)).unwrap_err();
            let said = targets.to_string() + &scenario.to_string();
            prop_assert!(!said.contains(char::is_control));
        }
    }
}
