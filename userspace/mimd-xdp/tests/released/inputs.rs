//! Target lists and scenarios mean what they meant to the released version.

use mimd_testkit::{number, released};

use crate::{program, run};

#[test]
fn target_lists_are_read_as_the_released_version_reads_them() {
    for (list, targets) in
        [("plain.txt", 7), ("commas.csv", 4), ("semicolons.csv", 3), ("utf-16.tsv", 2)]
    {
        let [then, now] = [released::program(), program()]
            .map(|program| run(program, &format!("--targets {list} --check"), ""));
        assert_eq!((then.status, then.stdout.lines().count()), (Some(0), targets), "{then:?}");
        assert_eq!((now.status, now.stdout), (then.status, then.stdout), "{list}: {}", now.stderr);
    }
}

#[test]
fn a_scenario_has_the_optimum_that_the_released_version_finds() {
    let [then, now] = [released::program(), program()]
        .map(|program| run(program, "sim every-key.toml --json", "").json(0));
    for pointer in ["/optimum_weighted_pps", "/static_optimum_weighted_pps"] {
        let (then, now) = (number(&then, pointer), number(&now, pointer));
        assert!((now / then - 1.0).abs() < 1e-6, "{pointer} was {then}, and is {now}");
    }
}
