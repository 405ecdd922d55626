//! Runs lab tests one at a time, each in a process of its own, and again if the machine disturbed it.

use std::{
    env,
    fs::File,
    io::{self, Write},
    process::Command,
    sync::Mutex,
    thread,
    time::{Duration, Instant},
};

use mimd_testkit::{is_root_or_skips, longest_freeze, withheld_share};

const IS_OWN_PROCESS: &str = "MIMD_XDP_LAB_TEST";
const TRIES: usize = 4;
/// A core that stood still for this long has emptied a lab link's queue.
const FREEZE: Duration = Duration::from_millis(10);
/// A machine is calm if it withholds less than this share of its cores' time.
const CALM: f64 = 0.02;
const LONGEST_WAIT: Duration = Duration::from_secs(120);
/// What all tests together may yet wait, so that a machine which is never calm fails in bounded time.
static PATIENCE: Mutex<Duration> = Mutex::new(Duration::from_secs(900));

/// Whether the body of the test that holds the item `path` is to run here. If not, it has passed in
/// another process, or is skipped.
pub fn runs_here(path: &str) -> bool {
    if env::var_os(IS_OWN_PROCESS).is_some() {
        return true;
    } else if !is_root_or_skips() {
        return false;
    }
    let test = path.strip_prefix("lab::").unwrap().rsplit_once("::").unwrap().0;
    // A file lock also holds between the processes of a test runner.
    let turn = File::open(crate::program()).unwrap();
    turn.lock().unwrap();
    let mut command = Command::new(env::current_exe().unwrap());
    command.args([test, "--exact"]).env(IS_OWN_PROCESS, "1");
    for tried in 1.. {
        let (output, freeze) = longest_freeze(|| command.output().unwrap());
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        if output.status.success() && said.contains("ok. 1 passed") {
            break;
        }
        let cause = said.lines().skip_while(|line| !line.contains("panicked")).take(2);
        let cause: String = cause.collect::<Vec<_>>().join(" ").chars().take(300).collect();
        assert!(
            freeze >= FREEZE && tried < TRIES,
            "{said}\nTry {tried}, frozen for {freeze:?}: {cause}"
        );
        // Unlike eprintln!, this is not captured.
        let _ = writeln!(io::stderr(), "RETRIED, since the machine froze for {freeze:?}: {cause}");
        wait_for_calm();
    }
    false
}

/// A busy host stays busy for minutes, and trying again at once would only meet the same.
fn wait_for_calm() {
    let (began, mut patience) = (Instant::now(), PATIENCE.lock().unwrap());
    while began.elapsed() < LONGEST_WAIT.min(*patience) && withheld_share() > CALM {
        thread::sleep(Duration::from_secs(5));
    }
    *patience = patience.saturating_sub(began.elapsed());
}
