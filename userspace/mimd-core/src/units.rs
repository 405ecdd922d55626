//! Frame sizes, rates and times, parsed once at the edge.

use std::{fmt, str::FromStr};

pub use crate::frame_size::{FrameSize, MixPart};
use crate::input::{InputError, quote};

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
