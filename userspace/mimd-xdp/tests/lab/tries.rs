//! Runs lab tests one at a time, and parts what they assert.
//!
//! What must always hold is asserted, and fails the test on any try. How close a figure comes is only
//! *expected*: a miss lets the try go on, and is forgiven only if the machine froze meanwhile.

use std::{
    cell::RefCell,
    fmt::Display,
    fs::{self, File},
    io::{self, Write},
    ops::Range,
    panic::Location,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use mimd_testkit::{Awake, is_root_or_skips, longest_freeze, number};
use serde_json::Value;

const TRIES: usize = 3;
/// A core that stood still for this long has used up a lab link's token bucket.
const FREEZE: Duration = Duration::from_millis(5);

#[derive(Debug)]
struct Miss {
    what: String,
    /// No noise should take a figure this far, and a broken controller would.
    is_under_floor: bool,
    evidence: String,
}

thread_local! {
    static MISSES: RefCell<Vec<Miss>> = const { RefCell::new(Vec::new()) };
}

/// How a test came to pass. `scripts/test` counts each kind.
#[derive(Debug, PartialEq)]
enum Pass {
    Close { retries: usize },
    OnTheFloor,
}

/// Runs `test` when it is its turn, or skips it without root. A test of several runs may have a turn for
/// each, so that one is tried again without the others.
#[track_caller]
pub fn lab(mut test: impl FnMut()) {
    if !is_root_or_skips() {
        return;
    }
    // A file lock also holds between the processes of a test runner.
    let turn = File::open(crate::program()).unwrap();
    turn.lock().unwrap();
    let name = format!("{} ({})", thread::current().name().unwrap_or_default(), Location::caller());
    let began = Instant::now();
    let mut is_retry = false;
    let pass = judge(|| {
        // The first try meets the machine as a user's run does.
        let _awake = std::mem::replace(&mut is_retry, true).then(Awake::keep);
        let ((), freeze) = longest_freeze(&mut test);
        let misses = MISSES.take();
        for Miss { what, evidence, .. } in &misses {
            // Unlike eprintln!, this is not captured.
            let _ = writeln!(io::stderr(), "NOT CLOSE in {name}, frozen for {freeze:.0?}: {what}");
            log("lab-misses.log", &format!("{name}, frozen for {freeze:?}: {what} in {evidence}"));
        }
        (misses, freeze)
    });
    let outcome = match pass.unwrap_or_else(|fault| panic!("{fault}")) {
        Pass::Close { retries: 0 } => "close at once",
        Pass::Close { retries: 1 } => "close after one retry",
        Pass::Close { .. } => "close after two retries",
        Pass::OnTheFloor => {
            let _ =
                writeln!(io::stderr(), "FROZEN in every try: {name} rests on soundness and floors");
            "frozen in every try, so only sound and above the floors"
        }
    };
    log("lab-tries.log", &format!("{outcome}\t{:.1} s\t{name}", began.elapsed().as_secs_f64()));
}

/// Waits for what `scripts/test` builds beside the tests. Idle priority holds only within a session, where the kernel
/// groups processes by that, so those builds would take half a core from anything that logs in.
pub fn wait_for_builds() {
    let lock = File::open(Path::new(env!("CARGO_TARGET_TMPDIR")).join("checks.log"));
    lock.into_iter().for_each(|lock| lock.lock_shared().unwrap());
}

/// Makes tries, each of which gives its misses and the longest freeze that a witness saw in it.
fn judge(mut attempt: impl FnMut() -> (Vec<Miss>, Duration)) -> Result<Pass, String> {
    let mut tries = Vec::new();
    for retries in 0..TRIES {
        let (misses, freeze) = attempt();
        if misses.is_empty() {
            return Ok(Pass::Close { retries });
        } else if freeze < FREEZE {
            return Err(format!("not close, on a machine that did not freeze: {misses:#?}"));
        }
        tries.push(misses);
    }
    match tries.iter().any(|misses| misses.iter().all(|miss| !miss.is_under_floor)) {
        true => Ok(Pass::OnTheFloor),
        false => Err(format!("under a floor in every try: {tries:#?}")),
    }
}

fn log(file: &str, line: &str) {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR"));
    fs::create_dir_all(directory).unwrap();
    let file = File::options().create(true).append(true).open(directory.join(file));
    writeln!(file.unwrap(), "{line}").unwrap();
}

fn miss(what: String, is_under_floor: bool, evidence: impl Display) {
    let evidence = evidence.to_string();
    MISSES.with_borrow_mut(|misses| misses.push(Miss { what, is_under_floor, evidence }));
}

/// Expects something that a freeze may cost, such as a bound or a finding. Returns whether it `holds`.
pub fn expect(holds: bool, what: &str, evidence: impl Display) -> bool {
    if !holds {
        miss(format!("expected {what}"), false, evidence);
    }
    holds
}

/// Expects the number `found` within `range`. Its floor is half of the lower end, and twice the upper one.
pub fn expect_figure(what: &str, found: f64, range: Range<f64>, evidence: impl Display) {
    if !range.contains(&found) {
        let is_far = !(range.start / 2.0..2.0 * range.end).contains(&found);
        miss(format!("{what} is {found}, and not in {range:?}"), is_far, evidence);
    }
}

/// The same for the number at `pointer`, which may be missing.
pub fn expect_within(result: &Value, pointer: &str, range: Range<f64>) {
    match result.pointer(pointer).and_then(Value::as_f64) {
        Some(found) => expect_figure(pointer, found, range, result),
        None => miss(format!("{pointer} is missing"), false, result),
    }
}

/// Asserts that the number at `pointer` is no more than `most`, and expects it to reach `close`.
#[track_caller]
pub fn expect_rate(result: &Value, pointer: &str, [floor, close, most]: [f64; 3]) {
    let found = number(result, pointer);
    assert!(found <= most, "{pointer} is {found}, which is over {most}, in {result}");
    if found < close {
        miss(format!("{pointer} is {found}, which is under {close}"), found < floor, result);
    }
}

/// Expects `value` at `pointer`, and returns whether it is there.
pub fn expect_at(result: &Value, pointer: &str, value: impl Into<Value>) -> bool {
    let (found, value) = (result.pointer(pointer).unwrap_or(&Value::Null), value.into());
    expect(*found == value, &format!("{value} at {pointer}, and not {found}"), result)
}

/// Expects an upper bound, and returns whether there is one.
pub fn expect_bound(result: &Value) -> bool {
    let what = format!("an upper bound, but {}", result["no_upper_bound_reason"]);
    expect(!result["upper_bound"].is_null(), &what, result)
}

#[test]
fn only_a_freeze_excuses_a_miss_twice_at_most_and_never_under_the_floor_throughout() {
    // Each try is close (c), loose (l) or under a floor (u), and in capitals if the machine froze.
    let judged = |tries: &str| {
        let mut tries = tries.chars();
        let pass = judge(|| {
            let kind = tries.next().unwrap();
            let (what, evidence, is_under_floor) =
                (String::new(), String::new(), "uU".contains(kind));
            let miss = (!"cC".contains(kind)).then_some(Miss { what, is_under_floor, evidence });
            (Vec::from_iter(miss), FREEZE * kind.is_uppercase().into())
        });
        assert_eq!(tries.next(), None);
        pass.ok()
    };
    assert_eq!(
        ["C", "Uc", "LLc"].map(judged),
        [0, 1, 2].map(|retries| Some(Pass::Close { retries }))
    );
    assert_eq!(["l", "Ll", "UUU", "ULU"].map(judged), [None, None, None, Some(Pass::OnTheFloor)]);
}
