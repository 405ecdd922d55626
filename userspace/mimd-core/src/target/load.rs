//! A target's settings.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::MeshPath;
use crate::{
    input::{InputError, decimal_point, quote},
    units::{Rate, parse_seconds},
};

pub(super) const KEYS: [&str; 14] = [
    "name", "value", "flows", "max", "rate", "start", "stop", "proto", "dscp", "source", "hops",
    "expect", "alone", "login",
];
/// The keys whose numbers may have decimals.
pub(super) const DECIMAL_KEYS: [&str; 7] =
    ["value", "max", "rate", "expect", "alone", "start", "stop"];
const MOST_FLOWS: u32 = 1024;
/// Packets that go all the way have a TTL of one more.
const MOST_HOPS: u8 = 63;

/// What answers at the far end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Proto {
    /// `mimd-xdp reflect`, which counts what arrives.
    #[default]
    Mimd,
    /// A STAMP or TWAMP-light reflector (RFC 8762), which sends every packet back.
    Stamp,
}

/// What to send along a path, wherever it leads. Target lists and scenarios share these settings.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Load {
    /// The name in results.
    pub name: String,
    /// The worth of a delivered packet, in (0, 1].
    pub value: f64,
    /// How many source ports to use; by default one for each queue.
    pub flows: Option<u32>,
    /// A cap on the total over all flows.
    pub max: Option<Rate>,
    /// A fixed total over all flows, in place of MIMD.
    pub rate: Option<Rate>,
    /// When load begins.
    pub start: f64,
    /// When load ends, if before the run does.
    pub stop: Option<f64>,
    /// What answers at the far end.
    pub proto: Proto,
    /// The DiffServ code point of its packets.
    pub dscp: u8,
    /// The address to send from; by default the kernel's choice.
    pub source: Option<IpAddr>,
    /// The interface on whose link a link-local address is, as written after its `%`.
    pub zone: Option<String>,
    /// The router at which most of the load expires, counted from the sender.
    pub hops: Option<u8>,
    /// Its own contract, to hold while all the others' do.
    pub expect: Option<Rate>,
    /// Its contract for when it alone is loaded, in place of the run's.
    pub alone: Option<Rate>,
    /// In a mesh, what the remote shell is given, where that is not the address.
    pub login: Option<String>,
    /// Its two hosts, if it is a path of a mesh.
    pub mesh: Option<MeshPath>,
}

impl Load {
    /// The login of a host at which a reflector runs already.
    pub const NO_LOGIN: &str = "none";

    /// As much as the network carries, for the whole run, at value 1.
    pub fn named(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            value: 1.0,
            flows: None,
            max: None,
            rate: None,
            start: 0.0,
            stop: None,
            proto: Proto::Mimd,
            dscp: 0,
            source: None,
            zone: None,
            hops: None,
            expect: None,
            alone: None,
            login: None,
            mesh: None,
        }
    }

    /// Whether a run with it can have an upper bound.
    pub fn may_be_bounded(&self) -> bool {
        self.rate.is_none()
            && self.hops.is_none()
            && self.expect.is_none()
            && self.proto == Proto::Mimd
    }

    pub(crate) fn is_active(&self, time: f64) -> bool {
        self.start <= time && self.stop.is_none_or(|stop| time < stop)
    }

    /// Applies one `key=text` setting.
    pub(crate) fn set(&mut self, key: &str, text: &str) -> Result<(), InputError> {
        let fault = |rule: &str| InputError::new(format!("{key} {} {rule}", quote(text)));
        let text =
            &*if DECIMAL_KEYS.contains(&key) { decimal_point(text, &[','])? } else { text.into() };
        match key {
            "name" if text.is_empty() => return Err(fault("must not be empty")),
            "name" => self.name = text.to_owned(),
            "value" => {
                let value = text.parse().ok().filter(|&value| value > 0.0 && value <= 1.0);
                self.value = value.ok_or_else(|| fault("must be a number above 0, at most 1"))?;
            }
            "flows" => {
                let flows = text.parse().ok().filter(|flows| (1..=MOST_FLOWS).contains(flows));
                let rule = || fault(&format!("must be a whole number from 1 to {MOST_FLOWS}"));
                self.flows = Some(flows.ok_or_else(rule)?);
            }
            "max" => self.max = Some(text.parse()?),
            "rate" => self.rate = Some(text.parse()?),
            "expect" => self.expect = Some(text.parse()?),
            "alone" => self.alone = Some(text.parse()?),
            "login" if is_login(text) => self.login = Some(text.to_owned()),
            "login" => {
                return Err(fault(
                    "may have letters, digits and @._-:/%+= alone, and no - at first",
                ));
            }
            "start" => self.start = parse_seconds(text)?,
            "stop" => self.stop = Some(parse_seconds(text)?),
            "proto" => {
                self.proto = parse_proto(text).ok_or_else(|| fault("must be mimd or stamp"))?
            }
            "dscp" => {
                self.dscp = parse_dscp(text)
                    .ok_or_else(|| fault("must be 0 to 63, or a name such as EF, AF41 or CS1"))?
            }
            "source" => {
                let source: IpAddr = text.parse().map_err(|_| fault("must be an IP address"))?;
                self.source = Some(source.to_canonical());
            }
            "hops" => {
                let hops = text.parse().ok().filter(|hops| (1..=MOST_HOPS).contains(hops));
                let rule = || fault(&format!("must be a whole number from 1 to {MOST_HOPS}"));
                self.hops = Some(hops.ok_or_else(rule)?);
            }
            _ => {
                let cause = format!("unknown key {}; use {}", quote(key), KEYS.join(", "));
                return Err(InputError::new(cause));
            }
        }
        if self.stop.is_some_and(|stop| stop <= self.start) {
            return Err(InputError::new("stop must come after start"));
        }
        Ok(())
    }
}

/// Whether no shell would act on `text`, and no command take it for an option.
fn is_login(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"@._-:/%+=".contains(&byte);
    let is_option = |part: &str| part.is_empty() || part.starts_with('-');
    text.len() <= 512 && text.bytes().all(is_plain) && !text.split('@').any(is_option)
}

/// The keys that a word by itself is taken for. Stored lists may have any later one as a name.
pub(super) fn bare_keys() -> impl Iterator<Item = &'static str> {
    KEYS.into_iter().filter(|key| !["alone", "login"].contains(key))
}

/// Whether `word` is a key, or one of the words that `proto` and `dscp` take.
pub(super) fn is_part_of_setting(word: &str) -> bool {
    bare_keys().chain(["port"]).any(|key| word.eq_ignore_ascii_case(key))
        || parse_proto(word).is_some()
        || parse_dscp(word).is_some()
}

fn parse_proto(text: &str) -> Option<Proto> {
    match &*text.to_ascii_lowercase() {
        "mimd" => Some(Proto::Mimd),
        "stamp" | "twamp-light" => Some(Proto::Stamp),
        _ => None,
    }
}

/// A code point as a number, or by its name in RFCs 2474, 2597, 3246 and 8622.
pub fn parse_dscp(text: &str) -> Option<u8> {
    let text = text.to_ascii_lowercase();
    match text.as_bytes() {
        b"be" | b"df" => Some(0),
        b"le" => Some(1),
        b"ef" => Some(46),
        [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Some((class - b'0') * 8 + (drop - b'0') * 2)
        }
        _ => text.parse().ok().filter(|&point| point < 64),
    }
}
