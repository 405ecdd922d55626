//! Target lists that are past a stated limit.

use std::{io::Write, net::Ipv4Addr, path::Path, process::Command};

use crate::{Finished, Run};

/// Each with its name, and words of the message that refuses it.
pub fn oversized_lists() -> impl Iterator<Item = (&'static str, &'static str, Vec<u8>)> {
    fn list(count: u32, settings: &str) -> String {
        (0..count)
            .map(|n| format!("{}{settings}\r\n", Ipv4Addr::from_bits(0x0a00_0000 + n)))
            .collect()
    }
    type Make = fn() -> Vec<u8>;
    let cases: [(&str, &str, Make); 9] = [
        ("A file of over 64 MiB", "over 64 MiB", || vec![b'\n'; (64 << 20) + 1]),
        ("One line of 64 MiB", "line 1: the line is over 64 KiB", || vec![b'a'; 64 << 20]),
        ("The same in UTF-16", "line 1: the line is over 64 KiB", || {
            [b"\xff\xfe", &*vec![b'a'; (64 << 20) - 2]].concat()
        }),
        ("Too many targets", "at most 1048576 targets", || {
            list(1_048_577, " value=0.5 max=2Gbit start=1s dscp=ef").into()
        }),
        ("The same as CSV", "at most 1048576 targets", || {
            ("address;value;max\n".to_owned() + &list(1_048_577, ";0,5;2Gbit")).into()
        }),
        ("Too many flows", "at most 1048576 flows", || list(524_289, " flows=2").into()),
        ("A range of a billion hosts", "at most 1048576 targets", || {
            "{1..64}.{0..255}.{0..255}.{0..255}".into()
        }),
        ("An IPv6 /32", "at most 1048576 targets", || "2001:db8::/32".into()),
        ("A range with too many flows", "at most 1048576 flows", || "10.0.0.0/12 flows=2".into()),
    ];
    cases.into_iter().map(|(name, cause, make)| (name, cause, make()))
}

/// Runs `program --check` on `list`, with an address space of 256 MB.
pub fn check_in_256_mb(program: &Path, list: &[u8]) -> Finished {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(list).unwrap();
    let mut command = Command::new("prlimit");
    command.arg("--as=256000000").arg(program).args(["--check", "--targets"]).arg(file.path());
    Run::start(&mut command, "").finish()
}
