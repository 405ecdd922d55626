//! The shared secret of `--key-file`, which signs handshake messages and orders.

use std::{fs::File, io::Read, os::unix::fs::PermissionsExt, path::Path};

use anyhow::Result;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::handshake::{Datagram, Message};
use crate::exit::bad_usage;

const TAG: usize = 16;
/// A message and its tag.
pub const SIGNED: usize = size_of::<Datagram>() + TAG;
const LONGEST: usize = 4096;
/// A shorter key can be guessed from one captured handshake.
const SAFE: usize = 16;

#[derive(Clone)]
pub struct Key(Hmac<Sha256>);

impl Key {
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self::new(&Self::read_secret(path)?))
    }

    /// Spaces and line ends around the secret do not count, nor does a byte-order mark, since
    /// editors add them.
    pub fn read_secret(path: &Path) -> Result<Vec<u8>> {
        let (shown, mut bytes) = (path.display(), Vec::new());
        let read = File::open(path).and_then(|file| {
            (&file).take(LONGEST as u64 + 1).read_to_end(&mut bytes)?;
            file.metadata()
        });
        let found = match read {
            Ok(found) => found,
            Err(error) => bad_usage!("cannot read the key file {shown}: {error}"),
        };
        let secret = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).trim_ascii();
        let cure = "make one with 'head -c 32 /dev/urandom | base64'";
        if secret.is_empty() || bytes.len() > LONGEST {
            bad_usage!("the key file {shown} must hold 1 to {LONGEST} bytes; {cure}");
        }
        if secret.len() < SAFE {
            log::warn!("notice: the key in {shown} is short enough to be guessed; {cure}");
        }
        if found.is_file() && found.permissions().mode() & 0o004 != 0 {
            log::warn!(
                "notice: every user can read the key in {shown}; restrict it with chmod 600"
            );
        }
        Ok(secret.to_vec())
    }

    pub fn new(secret: &[u8]) -> Self {
        Self(Hmac::new_from_slice(secret).expect("HMAC takes a key of any length"))
    }

    /// Whether `datagram` begins with a message and its tag.
    pub fn signed(&self, datagram: &[u8]) -> bool {
        self.signed_first(size_of::<Datagram>(), datagram)
    }

    /// Whether the first `len` bytes of `datagram` are followed by their tag.
    pub fn signed_first(&self, len: usize, datagram: &[u8]) -> bool {
        datagram.get(..len + TAG).is_some_and(|signed| {
            let (message, tag) = signed.split_at(len);
            self.0.clone().chain_update(message).verify_truncated_left(tag).is_ok()
        })
    }
}

/// The message as it is sent: followed by its tag, where there is a key.
pub fn seal(message: &Message, key: Option<&Key>) -> Vec<u8> {
    sign(&message.encode(), key)
}

/// The same for the bytes of any message. Its first is its kind, so no tag suits another kind.
pub fn sign(message: &[u8], key: Option<&Key>) -> Vec<u8> {
    let mut bytes = message.to_vec();
    if let Some(Key(mac)) = key {
        bytes.extend(&mac.clone().chain_update(&bytes).finalize().into_bytes()[..TAG]);
    }
    bytes
}
