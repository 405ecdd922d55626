//! Gets this program running on a host that may lack it, with nothing but that host's `sh`.

use std::{
    fs, io,
    sync::{Arc, OnceLock},
};

use super::message::VERSION;

/// What the script prints before the host's kind of processor, when it needs a copy.
pub const WANTED: &str = "mimd-xdp is wanted for ";
/// The arguments that make this program an agent. Another version refuses them.
pub const AGENT: [&str; 3] = ["mesh", "--agent", VERSION];

/// One line for `sh`, which reads it from its standard input. Nothing of the user's is in it.
///
/// The copy goes to a private file that has lost its name before the first byte, so that nothing can stay behind.
pub fn script() -> io::Result<String> {
    let (agent, bytes) = (AGENT.join(" "), image()?.len());
    let steps = [
        format!("mimd-xdp {agent} </dev/null >/dev/null 2>&1 && exec mimd-xdp {agent}"),
        "umask 077".into(),
        r#"for d in "${TMPDIR:-/tmp}" /dev/shm /var/tmp "$HOME" ""; do [ "$d" ] || { echo "it has no directory that we may write to and run programs from" >&2; exit 1; }"#.into(),
        r#"f=$(mktemp "$d/mimd-xdp.XXXXXX" 2>/dev/null) || continue"#.into(),
        r#"chmod 700 "$f" && [ -x "$f" ] && break; rm -f "$f"; done"#.into(),
        r#"exec 3>"$f" 4<"$f"; rm -f "$f""#.into(),
        format!(r#"echo; echo "{WANTED}$(uname -m)""#),
        format!("head -c {bytes} >&3 || exit; exec 3>&-"),
        format!("exec /proc/self/fd/4 {agent}"),
    ];
    Ok(steps.join("; ") + "\n")
}

/// Why this program cannot run on a processor that `uname -m` calls `machine`, if it cannot.
pub fn misfit(machine: &str) -> Option<String> {
    let ours = nix::sys::utsname::uname().ok()?;
    let ours = ours.machine().to_string_lossy();
    (ours != machine).then(|| {
        format!(
            "its processor is {machine} and this program is for {ours}; install mimd-xdp {} there",
            env!("CARGO_PKG_VERSION")
        )
    })
}

/// The bytes of this program that a kernel loads. Debugging information would be most of the file.
pub fn image() -> io::Result<Arc<[u8]>> {
    static IMAGE: OnceLock<Arc<[u8]>> = OnceLock::new();
    if let Some(image) = IMAGE.get() {
        return Ok(image.clone());
    }
    let file = fs::read("/proc/self/exe")?;
    let loaded = &file[..end_of_segments(&file).unwrap_or(usize::MAX).min(file.len())];
    Ok(IMAGE.get_or_init(|| loaded.into()).clone())
}

/// Where the last segment of a 64-bit, little-endian ELF file ends.
fn end_of_segments(file: &[u8]) -> Option<usize> {
    let number = |at: usize, len: usize| {
        Some(
            file.get(at..at + len)?.iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte)),
        )
    };
    file.starts_with(b"\x7fELF\x02\x01").then_some(())?;
    let (headers, size, count) = (number(32, 8)?, number(54, 2)?, number(56, 2)?);
    let end = |header: usize| Some(number(header + 8, 8)? + number(header + 32, 8)?);
    (0..count).try_fold(0, |last: usize, place| Some(last.max(end(headers + place * size)?)))
}
