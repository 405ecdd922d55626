//! Target lists and scenarios mean what they meant to the released versions.

use mimd_testkit::{
    Release::{First, Second},
    number,
};

use crate::{program, run};

#[test]
fn target_lists_are_read_as_released_versions_read_them() {
    for (since, list, targets) in [
        (First, "plain.txt", 7),
        (First, "commas.csv", 4),
        (First, "semicolons.csv", 3),
        (First, "utf-16.tsv", 2),
        (Second, "ranges.txt", 19),
    ] {
        let read = |program| run(program, &format!("--targets {list} --check"), "");
        let now = read(program());
        for then in since.and_later().map(read) {
            assert_eq!((then.status, then.stdout.lines().count()), (Some(0), targets), "{then:?}");
            assert_eq!(
                (now.status, &now.stdout),
                (then.status, &then.stdout),
                "{list}: {}",
                now.stderr
            );
        }
    }
}

#[test]
fn scenarios_have_the_optima_that_released_versions_find() {
    for (since, args, key) in [
        (First, "every-key.toml", "/optimum_weighted_pps"),
        (First, "every-key.toml", "/static_optimum_weighted_pps"),
        (Second, "link-kinds.toml", "/optimum_weighted_pps"),
        (Second, "link-kinds.toml --reverse", "/optimum_weighted_pps"),
    ] {
        let solve = |program| number(&run(program, &format!("sim {args} --json"), "").json(0), key);
        let now = solve(program());
        for then in since.and_later().map(solve) {
            assert!((now / then - 1.0).abs() < 1e-6, "{key} of {args} was {then}, and is {now}");
        }
    }
}
