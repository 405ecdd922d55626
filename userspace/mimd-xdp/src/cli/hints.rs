//! Tells people what they meant: the command that they mistyped, or the equivalent of an iperf3 option.

use clap::{
    CommandFactory,
    error::{ContextKind, ErrorKind},
};
use mimd_core::input::printable;

use super::Cli;

/// iperf3's options that do not work here, by their short and long names. `-c`, `-t`, `-J`, `-R` and
/// `--bidir` do.
const IPERF3: [([&str; 2], &str); 9] = [
    (["-s", "--server"], "run 'mimd-xdp reflect' on each destination"),
    (
        ["-b", "--bitrate"],
        "the rate is found for you; cap it with --max-rate 100Mbit, or fix it with 'HOST rate=100Mbit' in quotes",
    ),
    (["-P", "--parallel"], "give a host its flows as 'HOST flows=8', in quotes"),
    (["-u", "--udp"], "the load is always UDP, so leave it out"),
    (
        ["-p", "--port"],
        "write HOST:PORT, and start the far end with 'mimd-xdp reflect --port PORT'",
    ),
    (
        ["-l", "--length"],
        "give the whole Ethernet frame with --frame-size, which is 46 bytes more over IPv4",
    ),
    (["-B", "--bind"], "give the address with --source, or the interface with --iface"),
    (["-i", "--interval"], "progress comes once a second, and as JSON with --jsonl"),
    (["-O", "--omit"], "the reported rates leave out the start already"),
];

/// A better message than `error`, for a command line that begins with `first`.
pub(super) fn for_error(error: &clap::Error, first: Option<&str>) -> Option<String> {
    if error.kind() != ErrorKind::UnknownArgument {
        return None;
    }
    let option = error.get(ContextKind::InvalidArg)?.to_string();
    if first.is_some_and(|first| Cli::command().find_subcommand(first).is_some()) {
        return (option == "-p")
            .then(|| "-p is iperf3's option; 'mimd-xdp reflect' takes --port".into());
    }
    first.and_then(for_word).or_else(|| {
        let (_, equivalent) = IPERF3.iter().find(|(names, _)| names.contains(&option.as_str()))?;
        Some(format!("{option} is iperf3's option; {equivalent}"))
    })
}

/// The suggestion for a first argument that is neither a command nor a host that exists.
pub fn for_word(word: &str) -> Option<String> {
    let lower = word.to_ascii_lowercase();
    let distance = |name: &str| {
        let is_longer_form =
            lower.starts_with(name) && lower.bytes().all(|byte| byte.is_ascii_lowercase());
        let is_shorter_form = lower.len() >= 3 && name.starts_with(&lower);
        if is_longer_form || is_shorter_form {
            0
        } else {
            strsim::damerau_levenshtein(&lower, name)
        }
    };
    let root = Cli::command();
    let names = root.get_subcommands().map(clap::Command::get_name);
    let near =
        names.filter(|name| distance(name) <= name.len() / 3).min_by_key(|name| distance(name));
    let name = near.or((lower == "server").then_some("reflect"))?;
    Some(format!(
        "'{}' is no command and no known host; did you mean 'mimd-xdp {name}'?",
        printable(word)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_near_a_command_suggests_it_and_a_host_name_does_not() {
        for (word, name) in [
            ("reflct", "reflect"),
            ("Reflector", "reflect"),
            ("simulate", "sim"),
            ("deom", "demo"),
            ("repot", "report"),
            ("doc", "doctor"),
            ("server", "reflect"),
        ] {
            assert!(for_word(word).unwrap().ends_with(&format!("'mimd-xdp {name}'?")), "{word}");
        }
        assert_eq!(
            ["rack-b", "sim.example.org", "198.19.0.2", "-s"].map(for_word),
            [None, None, None, None]
        );
    }
}
