//! The readers of target lists and scenarios.

use mimd_core::{
    input::decode,
    scenario::Scenario,
    target::parse_targets,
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
    fn errors_for_arbitrary_bytes_are_one_printable_line(bytes in any::<Vec<u8>>(), text in ".*") {
        for bytes in [&bytes, text.as_bytes()] {
            let targets = decode(bytes).and_then(|text| parse_targets(&text)).unwrap_err();
            let scenario = decode(bytes).and_then(|text| Scenario::parse(&text)).unwrap_err();
            let said = targets.to_string() + &scenario.to_string();
            prop_assert!(!said.contains(char::is_control));
        }
    }
}
