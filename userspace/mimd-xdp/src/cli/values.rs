//! Reads the values of options.

use std::{net::IpAddr, ops::RangeInclusive};

use anyhow::Result;
use ipnet::IpNet;
use jiff::Timestamp;
use mimd_core::{
    settings::Direction,
    units::{Rate, parse_seconds},
};

use crate::exit::bad_usage;

#[derive(Debug, Clone)]
pub struct Cores(pub Vec<usize>);

pub(super) fn parse_cores(text: &str) -> Result<Cores> {
    crate::net::sysfs::parse_list(text)
        .map(Cores)
        .ok_or_else(|| anyhow::anyhow!("give a list such as 2,4-7"))
}

pub(super) fn parse_ports(text: &str) -> Result<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => anyhow::bail!("give a port from 1 to 65535, or a range such as 40000-40255"),
    }
}

pub(super) fn parse_class(text: &str) -> Result<u8> {
    mimd_core::target::parse_dscp(text)
        .ok_or_else(|| anyhow::anyhow!("give a number from 0 to 63, or a name such as ef or af41"))
}

/// One rate for any direction, or `UP:DOWN`.
#[derive(Debug, Clone, Copy)]
pub struct Rates {
    up: Rate,
    down: Option<Rate>,
}

impl Rates {
    /// The rate for `direction`, in a run that `is_bidirectional` or not.
    pub fn of(self, direction: Direction, is_bidirectional: bool) -> Result<Rate> {
        if self.down.is_some() && !is_bidirectional {
            bad_usage!("a pair of rates, UP:DOWN, is for --bidirectional; give one rate");
        }
        Ok(self.down.filter(|_| direction == Direction::Reverse).unwrap_or(self.up))
    }
}

pub(super) fn parse_rates(text: &str) -> Result<Rates> {
    Ok(match text.split_once(':') {
        Some((up, down)) => Rates { up: up.trim().parse()?, down: Some(down.trim().parse()?) },
        None => Rates { up: text.parse()?, down: None },
    })
}

/// An address alone is a prefix of its full length.
pub(super) fn parse_prefix(text: &str) -> Result<IpNet> {
    let text = text.trim();
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| anyhow::anyhow!("give a prefix such as 198.18.0.0/24"))
}

pub(super) fn parse_time(text: &str) -> Result<Timestamp> {
    text.parse().map_err(|_| {
        anyhow::anyhow!("give a time with its zone (RFC 3339), such as 2030-01-31T12:00:00Z")
    })
}

#[derive(Debug, Clone, Copy)]
pub enum Duration {
    Seconds(f64),
    Auto,
}

pub(super) fn parse_duration(text: &str) -> Result<Duration> {
    if text.eq_ignore_ascii_case("auto") {
        return Ok(Duration::Auto);
    }
    let seconds = parse_seconds(text)?;
    anyhow::ensure!(seconds >= 0.1, "a run lasts 100ms or more");
    anyhow::ensure!(seconds <= 86_400.0, "a run lasts 24h at most");
    Ok(Duration::Seconds(seconds))
}

pub(super) fn parse_delay(text: &str) -> Result<f64> {
    let seconds = parse_seconds(text)?;
    anyhow::ensure!(seconds >= 1e-3, "hosts cannot time a queue of under 1ms");
    anyhow::ensure!(
        text.ends_with(char::is_alphabetic) || seconds < 1.0,
        "a bare number counts seconds; write it like 20ms"
    );
    Ok(seconds)
}

pub(super) fn parse_stall(text: &str) -> Result<f64> {
    let seconds = parse_seconds(text)?;
    anyhow::ensure!(seconds >= 1e-4, "a stall lasts 100us or more");
    Ok(seconds)
}

/// From 0 to under 1, also written as a percentage.
pub(super) fn parse_share(text: &str) -> Result<f64> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number
        .parse()
        .ok()
        .map(|number: f64| number / whole)
        .filter(|share| (0.0..1.0).contains(share));
    share.ok_or_else(|| anyhow::anyhow!("give a number between 0 and 1, such as 0.02 or 2%"))
}

pub(super) fn parse_fraction(text: &str) -> Result<f64> {
    let fraction = parse_share(text)?;
    anyhow::ensure!(fraction > 0.0, "give a number above 0");
    Ok(fraction)
}
