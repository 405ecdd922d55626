//! Lets a sender prove that it receives at its address, with no state kept until it has.

use std::time::Duration;

use anyhow::Result;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::wire::{
    Ends,
    handshake::{Cookie, Message},
};

/// A cookie holds for the rest of its period, and the next one.
const PERIOD_SECONDS: u64 = 10;
pub(super) const LONGEST_LIFE: Duration = Duration::from_secs(2 * PERIOD_SECONDS);

pub(super) struct Cookies(Hmac<Sha256>);

impl Cookies {
    pub(super) fn new() -> Result<Self> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret)?;
        Ok(Self(Hmac::new_from_slice(&secret)?))
    }

    pub(super) fn issue(&self, ends: Ends, request: &Message, now: Duration) -> Cookie {
        let digest =
            self.mac(ends, request, now.as_secs() / PERIOD_SECONDS).finalize().into_bytes();
        std::array::from_fn(|byte| digest[byte])
    }

    pub(super) fn check(
        &self,
        cookie: Cookie,
        ends: Ends,
        request: &Message,
        now: Duration,
    ) -> bool {
        let period = now.as_secs() / PERIOD_SECONDS;
        [period, period.wrapping_sub(1)]
            .into_iter()
            .any(|period| self.mac(ends, request, period).verify_truncated_left(&cookie).is_ok())
    }

    fn mac(&self, ends: Ends, request: &Message, period: u64) -> Hmac<Sha256> {
        self.0
            .clone()
            .chain_update(bytemuck::bytes_of(&ends.layout(0)))
            .chain_update(request.nonce)
            .chain_update(request.flow.to_be_bytes())
            .chain_update(period.to_be_bytes())
    }
}
