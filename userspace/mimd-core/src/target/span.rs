//! Consecutive addresses, written as `198.19.0.10-20` or as a prefix.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy)]
pub(super) struct Span {
    is_ipv4: bool,
    first: u128,
    last: u128,
}

impl Span {
    /// From `first` to `last`, which is a whole address, or the last byte of an IPv4 one.
    pub(super) fn between(first: IpAddr, last: &str) -> Result<Self, String> {
        let last = match (first, last.parse::<IpAddr>(), last.parse::<u8>()) {
            (_, Ok(last), _) if last.is_ipv4() == first.is_ipv4() => bits(last),
            (IpAddr::V4(_), _, Ok(byte)) => bits(first) & !0xff | u128::from(byte),
            (IpAddr::V4(_), ..) => {
                return Err("must end in a number up to 255 or in an IPv4 address".into());
            }
            // In 2001:db8::8-10, the end may be meant as decimal or as hexadecimal.
            (IpAddr::V6(_), ..) => return Err("must end in a whole IPv6 address".into()),
        };
        if last < bits(first) {
            return Err("runs backwards; put the lower end first".into());
        }
        Ok(Self { is_ipv4: first.is_ipv4(), first: bits(first), last })
    }

    /// Whether `ip/length` has bits of a host's own, and so is no prefix.
    pub(super) fn is_host_in(ip: IpAddr, length: &str) -> bool {
        let width: u32 = if ip.is_ipv4() { 32 } else { 128 };
        let host_bits = length.parse().ok().and_then(|length| width.checked_sub(length));
        host_bits.is_some_and(|host_bits| bits(ip).trailing_zeros() < host_bits)
    }

    /// The addresses that hosts can have in the prefix `network/length`.
    pub(super) fn of_prefix(network: IpAddr, length: &str) -> Result<Self, String> {
        let is_ipv4 = network.is_ipv4();
        let width: u32 = if is_ipv4 { 32 } else { 128 };
        let host_bits = (length.parse().ok().and_then(|length| width.checked_sub(length)))
            .ok_or_else(|| format!("needs a prefix length from 0 to {width}"))?;
        let mask = u128::MAX.checked_shr(128 - host_bits).unwrap_or(0);
        let mut span = Self { is_ipv4, first: bits(network) & !mask, last: bits(network) | mask };
        // This is how `ip address` shows one host, whose neighbours must not get load by mistake.
        if span.first != bits(network) {
            return Err(format!(
                "may be one host or its subnet; write {network} or {}/{}",
                span.nth(0),
                width - host_bits
            ));
        }
        // The first address is the network's, or in IPv6 its routers' anycast, and IPv4's last is
        // the broadcast. A point-to-point link has none of these (RFCs 3021 and 6164).
        if host_bits > 1 {
            span.first += 1;
            span.last -= u128::from(is_ipv4);
        }
        Ok(span)
    }

    /// How many addresses it holds, or `usize::MAX` if more.
    pub(super) fn count(self) -> usize {
        usize::try_from(self.last - self.first).map_or(usize::MAX, |steps| steps.saturating_add(1))
    }

    pub(super) fn nth(self, index: usize) -> IpAddr {
        let bits = self.first + index as u128;
        match self.is_ipv4 {
            true => Ipv4Addr::from_bits(bits as u32).into(),
            false => Ipv6Addr::from_bits(bits).into(),
        }
    }
}

fn bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    }
}
