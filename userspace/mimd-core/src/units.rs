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

    /// `unit` has no prefix. Letter case matters only where it tells bytes from bits.
    fn in_unit(amount: f64, unit: &str) -> Result<Self, &'static str> {
        let lower = unit.to_ascii_lowercase();
        let per_second = ["/s", "/sec", "ps"].iter().find_map(|end| lower.strip_suffix(end));
        let bytes = Ok(Self::Bits(8.0 * amount));
        match (per_second.unwrap_or(&lower), per_second.is_some()) {
            ("p" | "pkt" | "pkts" | "packet" | "packets", true) => Ok(Self::Packets(amount)),
            ("bit" | "bits", _) => Ok(Self::Bits(amount)),
            ("byte" | "bytes", true) => bytes,
            ("b", _) if unit.starts_with('b') => Ok(Self::Bits(amount)),
            // A capital B beside small letters, as in MB/s, is how people write bytes.
            ("b", true) if unit[1..] == lower[1..] => bytes,
            // GBPS is Gbps in capitals.
            _ if lower == "bps" => Ok(Self::Bits(amount)),
            ("b", true) => Err("may count bits or bytes, which are b/s and B/s"),
            ("b" | "byte" | "bytes", false) => Err("is a size, with no /s"),
            _ => Err("has an unknown unit"),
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
        let (exponent, binary_factor, base) = split_prefix(unit);
        let amount =
            scaled(number, exponent).ok_or_else(|| fault("is not a number with a unit"))?;
        if amount <= 0.0 {
            return Err(fault("must be above zero"));
        }
        let amount = amount * binary_factor;
        let rate = match base {
            "" if unit.is_empty() => return Err(fault("needs a unit")),
            "" if exponent > 0 => Self::Bits(amount),
            _ => Self::in_unit(amount, base).map_err(fault)?,
        };
        let (Self::Packets(amount) | Self::Bits(amount)) = rate;
        if amount > 1e15 { Err(fault("is too large")) } else { Ok(rate) }
    }
}

/// Takes a prefix such as `M` or `Mi` off a unit. Gives its power of ten, its binary factor and
/// the rest.
fn split_prefix(unit: &str) -> (i32, f64, &str) {
    let prefixes = [(1, ['k', 'K']), (2, ['m', 'M']), (3, ['g', 'G']), (4, ['t', 'T'])];
    let found =
        prefixes.into_iter().find_map(|(power, letter)| Some((power, unit.strip_prefix(letter)?)));
    let Some((power, rest)) = found else { return (0, 1.0, unit) };
    match rest.strip_prefix(['i', 'I']) {
        Some(rest) => (0, 1024f64.powi(power), rest),
        None => (3 * power, 1.0, rest),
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

/// Parses a size such as `10MB` or `1.5GiB` into bytes.
pub fn parse_bytes(text: &str) -> Result<f64, InputError> {
    let fault = |cause: &str| {
        InputError::new(format!("size {} {cause}; write it like 10MB or 1.5GB", quote(text)))
    };
    let (number, unit) = split_number(text);
    let (exponent, binary_factor, base) = split_prefix(unit);
    match (scaled(number, exponent).map(|amount| amount * binary_factor), base) {
        (None, _) => Err(fault("is not a number with a unit")),
        (Some(..=0.0), _) => Err(fault("must be above zero")),
        (Some(1e18..), _) => Err(fault("is too large")),
        (Some(bytes), "" | "B" | "byte" | "bytes" | "Byte" | "Bytes") => Ok(bytes),
        // Nobody who writes it all in small letters means bits, where bytes are asked for.
        (Some(bytes), "b") if unit.len() > 1 && unit == unit.to_ascii_lowercase() => Ok(bytes),
        (_, "b" | "bit" | "bits") => Err(fault("counts bits, and not bytes")),
        _ => Err(fault("has an unknown unit")),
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
        for text in ["100", "0pps", "-1kpps", "NaNpps", "infM", "1,5G", "10MB", ""] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_capital_b_counts_bytes_and_a_small_one_bits() {
        let bits =
            ["800Mb/s", "800mb/s", "0.8Gb", "800Mbit/s", "800 Mbits/sec", "800MBit", "800MBPS"];
        let bytes = ["100MB/s", "100MBps", "0.1 GB/sec", "100MBytes/sec", "100000000B/s"];
        for text in bits.into_iter().chain(bytes) {
            assert_eq!(text.parse(), Ok(Rate::Bits(8e8)), "{text}");
        }
        assert_eq!("1MiB/s".parse(), Ok(Rate::Bits(8_388_608.0)));
        assert_eq!("2Kibit/s".parse(), Ok(Rate::Bits(2048.0)));
        for text in ["50kp/s", "50 kpkt/s", "50000 packets/sec"] {
            assert_eq!(text.parse(), Ok(Rate::Packets(50_000.0)), "{text}");
        }
    }

    #[test]
    fn a_rate_that_is_unclear_is_refused_with_its_cause() {
        for (text, cause) in [
            ("1GB/S", "bits or bytes"),
            ("100MB", "is a size"),
            ("1Mi", "unknown unit"),
            ("1M/s", "unknown unit"),
            ("1Gb/h", "unknown unit"),
            ("200TB/s", "too large"),
            ("0MB/s", "above zero"),
        ] {
            let error = text.parse::<Rate>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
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
    fn sizes_count_bytes() {
        for text in ["10MB", "10M", "10 mb", "0.01GB", "10000kB", "10000000", "10MBytes"] {
            assert_eq!(parse_bytes(text), Ok(1e7), "{text}");
        }
        assert_eq!(parse_bytes("1MiB"), Ok(1_048_576.0));
        for text in ["10Mb", "10Mbit", "10MB/s", "0", "-1MB", "MB", "1e400", ""] {
            assert!(parse_bytes(text).is_err(), "{text}");
        }
    }

    #[test]
    fn measured_rates_keep_four_figures() {
        assert_eq!(format_rate(24_288_000.0, "bit/s"), "24.29 Mbit/s");
        assert_eq!(format_rate(999_999.0, "pps"), "1.000 Mpps");
        assert_eq!(format_rate(0.0, "pps"), "0 pps");
    }
}
