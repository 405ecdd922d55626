//! Reads users' files, within limits.

use std::{
    fs::File,
    io::{self, Read},
    os::fd::AsFd,
    path::Path,
};

use anyhow::{Context, Result};
use mimd_core::input::{InputError, decode};

use crate::exit::bad_usage;

/// Bytes in a target list or a scenario.
const LARGEST_INPUT: u64 = 64 << 20;
const CHUNK: u64 = 1 << 20;

/// Reads a text file, or standard input for `-`, and puts its name before any fault.
pub(super) fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, InputError>) -> Result<T> {
    read_up_to(path, LARGEST_INPUT, parse)
}

pub(super) fn read_up_to<T>(
    path: &Path,
    limit: u64,
    parse: impl FnOnce(&str) -> Result<T, InputError>,
) -> Result<T> {
    let shown = name(path);
    let text = match bytes(path, limit) {
        Err(error) => bad_usage!("cannot read {shown}: {error}"),
        Ok(None) => bad_usage!("{shown} is over {} MiB; is it the right file?", limit >> 20),
        Ok(Some(bytes)) => decode(&bytes),
    };
    text.and_then(|text| parse(&text)).context(shown)
}

pub(super) fn name(path: &Path) -> String {
    if path == "-" { "standard input".into() } else { path.display().to_string() }
}

/// `None` past the limit, or as soon as the file is known to be.
fn bytes(path: &Path, limit: u64) -> io::Result<Option<Vec<u8>>> {
    let file = if path == "-" {
        io::stdin().as_fd().try_clone_to_owned()?.into()
    } else {
        File::open(path)?
    };
    if file.metadata()?.len() > limit {
        return Ok(None);
    }
    let mut bytes = Vec::new();
    while bytes.len() as u64 <= limit {
        // Doubling would ask for twice the limit.
        bytes.try_reserve_exact(CHUNK as usize + 1)?;
        if (&file).take(CHUNK).read_to_end(&mut bytes)? == 0 {
            return Ok(Some(bytes));
        }
    }
    Ok(None)
}
