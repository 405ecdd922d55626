//! Frame sizes, rates and times, parsed once at the edge.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::input::{InputError, quote};

/// The size of an Ethernet frame in bytes, with its 4-byte FCS (RFC 2544).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32")]
pub struct FrameSize(u16);

impl FrameSize {
    const SMALLEST: u32 = 64;
    const LARGEST: u32 = 16384;
    const FCS: usize = 4;
    const ETHERNET_HEADER: usize = 14;
    /// Preamble, start delimiter and the gap between frames.
    const L1_OVERHEAD: f64 = 20.0;

    /// The bytes that software hands to the NIC, which adds the FCS.
    pub fn without_fcs(self) -> usize {
        usize::from(self.0) - Self::FCS
    }

    /// The size of the IP packet inside, which the MTU limits.
    pub fn ip_len(self) -> usize {
        self.without_fcs() - Self::ETHERNET_HEADER
    }

    /// Bits in the Ethernet frame.
    pub fn bits(self) -> f64 {
        f64::from(self.0) * 8.0
    }

    /// Bits that the frame occupies on the wire.
    pub fn l1_bits(self) -> f64 {
        self.bits() + Self::L1_OVERHEAD * 8.0
    }
}

impl Default for FrameSize {
    fn default() -> Self {
        Self(1518)
    }
}

impl TryFrom<u32> for FrameSize {
    type Error = InputError;

    fn try_from(bytes: u32) -> Result<Self, InputError> {
        if !(Self::SMALLEST..=Self::LARGEST).contains(&bytes) {
            return Err(InputError::new(format!(
                "a frame has {} to {} bytes, counting the FCS",
                Self::SMALLEST,
                Self::LARGEST
            )));
        }
        Ok(Self(bytes as u16))
    }
}

impl FromStr for FrameSize {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let not_a_size = |_| InputError::new(format!("{} is not a number of bytes", quote(text)));
        text.parse::<u32>().map_err(not_a_size)?.try_into()
    }
}

impl fmt::Display for FrameSize {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A positive rate, in the unit that the user gave.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rate {
    /// Packets a second.
    Packets(f64),
    /// Bits a second, counted over the Ethernet frame.
    Bits(f64),
}

impl Rate {
    /// The rate in packets a second.
    pub fn pps(self, frame: FrameSize) -> f64 {
        match self {
            Self::Packets(pps) => pps,
            Self::Bits(bps) => bps / frame.bits(),
        }
    }
}

impl FromStr for Rate {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let fault = |cause: &str| {
            InputError::new(format!(
                "rate {} {cause}; write it like 50kpps or 2.5Gbit",
                quote(text)
            ))
        };
        let (number, unit) = split_number(text);
        let lower = unit.to_ascii_lowercase();
        let (exponent, base) = match lower.as_bytes().first() {
            Some(b'k') => (3, &lower[1..]),
            Some(b'm') => (6, &lower[1..]),
            Some(b'g') => (9, &lower[1..]),
            Some(b't') => (12, &lower[1..]),
            _ => (0, lower.as_str()),
        };
        let amount =
            scaled(number, exponent).ok_or_else(|| fault("is not a number with a unit"))?;
        if !(amount > 0.0 && amount <= 1e15) {
            return Err(fault(if amount > 0.0 { "is too large" } else { "must be above zero" }));
        }
        match base {
            "pps" => Ok(Self::Packets(amount)),
            "" if exponent == 0 => Err(fault("needs a unit")),
            // A capital B beside small letters, as in MBps, is how people write bytes.
            "bps" if unit.ends_with("Bps") => Err(fault("reads as bytes, but rates count bits")),
            "" | "bit" | "bits" | "bps" | "bit/s" | "bits/s" => Ok(Self::Bits(amount)),
            _ => Err(fault("has an unknown unit")),
        }
    }
}

impl fmt::Display for Rate {
    /// Writes one spelling for each rate, which parses back to the same rate.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (amount, unit) = match *self {
            Self::Packets(pps) => (pps, "pps"),
            Self::Bits(bps) => (bps, "bit"),
        };
        for (exponent, prefix) in [(9, "G"), (6, "M"), (3, "k")] {
            let short = amount / 10f64.powi(exponent);
            if short >= 1.0 && scaled(&short.to_string(), exponent) == Some(amount) {
                return write!(f, "{short}{prefix}{unit}");
            }
        }
        write!(f, "{amount}{unit}")
    }
}

/// Parses a time such as `10s`, `250ms` or `2m` into seconds. A bare number counts seconds.
pub fn parse_seconds(text: &str) -> Result<f64, InputError> {
    const WEEK: f64 = 7.0 * 86400.0;
    let fault = |cause: &str| {
        InputError::new(format!("time {} {cause}; write it like 10s, 250ms or 2m", quote(text)))
    };
    let (number, unit) = split_number(text);
    let (exponent, factor) = match unit.to_ascii_lowercase().as_str() {
        "us" => (-6, 1.0),
        "ms" => (-3, 1.0),
        "" | "s" | "sec" => (0, 1.0),
        "m" | "min" => (0, 60.0),
        "h" => (0, 3600.0),
        _ => return Err(fault("is not a number with a known unit")),
    };
    match scaled(number, exponent).map(|amount| amount * factor) {
        Some(seconds) if seconds.is_sign_negative() => Err(fault("is negative")),
        Some(seconds) if seconds > WEEK => Err(fault("is longer than a week")),
        Some(seconds) => Ok(seconds),
        None => Err(fault("is not a number with a unit")),
    }
}

fn split_number(text: &str) -> (&str, &str) {
    let text = text.trim();
    let end = text.find(|c: char| !(c.is_ascii_digit() || ".-+".contains(c)));
    let (number, unit) = text.split_at(end.unwrap_or(text.len()));
    (number, unit.trim_start())
}

/// Scales in decimal, so that `1.1G` and `1100M` are the same number to the last bit.
fn scaled(number: &str, exponent: i32) -> Option<f64> {
    format!("{number}e{exponent}").parse().ok()
}

/// Writes a measured rate to four significant figures, such as `24.29 Mbit/s`.
pub fn format_rate(amount: f64, unit: &str) -> String {
    let (scale, prefix) = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(scale, _)| amount >= 0.99995 * scale)
        .unwrap_or((1.0, ""));
    let short = amount / scale;
    let decimals = match short {
        0.0 => 0,
        ..9.9995 => 3,
        ..99.995 => 2,
        _ => 1,
    };
    format!("{short:.decimals$} {prefix}{unit}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_decimal_and_take_a_unit() {
        for text in ["1.1Gbit", "1100Mbps", "1100M", "1100000 kbit", "1.1gbit/s", "1.1GBPS"] {
            assert_eq!(text.parse(), Ok(Rate::Bits(1.1e9)), "{text}");
        }
        assert_eq!("0.05Mpps".parse(), Ok(Rate::Packets(50_000.0)));
        for text in ["100", "0pps", "-1kpps", "NaNpps", "infM", "1,5G", "10MB", "10MBps", ""] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn bit_rates_count_the_frame_and_l1_adds_twenty_bytes() {
        let frame: FrameSize = "64".parse().unwrap();
        assert_eq!(Rate::Bits(512e6).pps(frame), 1e6);
        assert_eq!((10e9 / frame.l1_bits()).floor(), 14_880_952.0);
        assert_eq!(FrameSize::default().ip_len(), 1500);
        assert!("63".parse::<FrameSize>().is_err());
    }

    #[test]
    fn times_take_a_unit_or_count_seconds() {
        for (text, seconds) in [("10", 10.0), ("250ms", 0.25), ("1.5m", 90.0), ("2S", 2.0)] {
            assert_eq!(parse_seconds(text), Ok(seconds));
        }
        for text in ["-1s", "s", "1y", "nan", "999h"] {
            assert!(parse_seconds(text).is_err(), "{text}");
        }
    }

    #[test]
    fn measured_rates_keep_four_figures() {
        assert_eq!(format_rate(24_288_000.0, "bit/s"), "24.29 Mbit/s");
        assert_eq!(format_rate(999_999.0, "pps"), "1.000 Mpps");
        assert_eq!(format_rate(0.0, "pps"), "0 pps");
    }
}
