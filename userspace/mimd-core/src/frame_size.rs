//! How large a run's frames are.

use std::{borrow::Cow, fmt, str::FromStr};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use crate::input::{InputError, quote};

/// The size of an Ethernet frame in bytes, with its 4-byte FCS (RFC 2544), or the sizes of IMIX.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FrameSize {
    largest: u16,
    /// Only a mix has one.
    smallest: Option<u16>,
}

/// One size of a mix.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct MixPart {
    /// Bytes, with the FCS.
    pub frame_size: u16,
    /// How many of twelve frames have it.
    pub weight: u8,
}

impl FrameSize {
    /// The simple Internet mix: 64, 594 and 1518 bytes, at 7 to 4 to 1.
    pub const IMIX: Self = Self { largest: 1518, smallest: Some(64) };

    const SMALLEST: u32 = 64;
    const LARGEST: u32 = 16384;
    const MIX_MIDDLE: u16 = 594;
    const FCS: usize = 4;
    const ETHERNET_HEADER: usize = 14;
    /// Preamble, start delimiter and the gap between frames.
    const L1_OVERHEAD: f64 = 20.0;

    /// The frame around an IP packet of `ip_len` bytes, or the nearest that there is.
    pub fn around(ip_len: usize) -> Self {
        let bytes = ip_len + Self::ETHERNET_HEADER + Self::FCS;
        let largest = bytes.clamp(Self::SMALLEST as usize, Self::LARGEST as usize) as u16;
        Self { largest, smallest: None }
    }

    /// The same with no frame under `least`. A mix gives way, and a single size does not.
    pub fn at_least(self, least: Self) -> Option<Self> {
        match self.smallest {
            Some(smallest) => (least.largest <= Self::MIX_MIDDLE)
                .then_some(Self { smallest: Some(smallest.max(least.largest)), ..self }),
            None => (self.largest >= least.largest).then_some(self),
        }
    }

    /// The sizes of a mix, smallest first.
    pub fn mix(self) -> Option<[MixPart; 3]> {
        let parts = [(self.smallest?, 7), (Self::MIX_MIDDLE, 4), (self.largest, 1)];
        Some(parts.map(|(frame_size, weight)| MixPart { frame_size, weight }))
    }

    /// The lengths without the FCS in which a mix repeats, with the larger ones spread out.
    pub fn cycle(self) -> Option<[u16; 12]> {
        let lengths = self.mix()?.map(|part| part.frame_size - Self::FCS as u16);
        Some([0, 1, 0, 0, 1, 0, 2, 0, 1, 0, 0, 1].map(|part| lengths[part]))
    }

    /// The bytes of the largest frame that software hands to the NIC, which adds the FCS.
    pub fn without_fcs(self) -> usize {
        usize::from(self.largest) - Self::FCS
    }

    /// The same for the mean frame.
    pub fn mean_without_fcs(self) -> f64 {
        self.mean() - Self::FCS as f64
    }

    /// The size of the largest IP packet inside, which the MTU limits.
    pub fn ip_len(self) -> usize {
        self.without_fcs() - Self::ETHERNET_HEADER
    }

    fn mean(self) -> f64 {
        let Some(parts) = self.mix() else { return self.largest.into() };
        let bytes = |part: &MixPart| f64::from(part.frame_size) * f64::from(part.weight);
        parts.iter().map(bytes).sum::<f64>() / 12.0
    }

    /// The largest frame over the mean one.
    pub(crate) fn spread(self) -> f64 {
        f64::from(self.largest) / self.mean()
    }

    /// Bits in the mean Ethernet frame.
    pub fn bits(self) -> f64 {
        self.mean() * 8.0
    }

    /// Bits that the mean frame occupies on the wire.
    pub fn l1_bits(self) -> f64 {
        self.bits() + Self::L1_OVERHEAD * 8.0
    }

    /// "1518-byte frames", for a sentence.
    pub fn frames(self) -> String {
        match self.smallest {
            Some(_) => format!("IMIX frames of {:.1} bytes on average", self.mean()),
            None => format!("{self}-byte frames"),
        }
    }
}

impl Default for FrameSize {
    fn default() -> Self {
        Self { largest: 1518, smallest: None }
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
        Ok(Self { largest: bytes as u16, smallest: None })
    }
}

impl FromStr for FrameSize {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        if text.eq_ignore_ascii_case("imix") {
            return Ok(Self::IMIX);
        }
        let not_a_size =
            |_| InputError::new(format!("{} is not a number of bytes, or imix", quote(text)));
        text.parse::<u32>().map_err(not_a_size)?.try_into()
    }
}

impl fmt::Display for FrameSize {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.smallest.is_some() { "imix".fmt(f) } else { self.largest.fmt(f) }
    }
}

/// A mix is saved as its mean, so that packets times this size are always the bytes.
impl Serialize for FrameSize {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.smallest {
            Some(_) => serializer.serialize_f64(self.mean()),
            None => serializer.serialize_u16(self.largest),
        }
    }
}

/// The mean of a mix reads as the nearest size. [`crate::saved`] restores the mix.
impl<'de> Deserialize<'de> for FrameSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::try_from(f64::deserialize(deserializer)?.round() as u32).map_err(D::Error::custom)
    }
}

impl JsonSchema for FrameSize {
    fn schema_name() -> Cow<'static, str> {
        "FrameSize".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "number", "minimum": Self::SMALLEST, "maximum": Self::LARGEST })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mix_counts_its_mean_and_makes_room_for_headers() {
        let imix: FrameSize = "IMIX".parse().unwrap();
        assert_eq!((imix.bits(), imix.ip_len()), (8.0 * (4342.0 / 12.0), 1500));
        let roomy = imix.at_least(FrameSize::around(66)).unwrap();
        assert_eq!(roomy.mix().unwrap()[0].frame_size, 84);
        let sent: u16 = roomy.cycle().unwrap().iter().map(|len| len + 4).sum();
        assert_eq!(f64::from(sent) / 12.0 * 8.0, roomy.bits());
        assert_eq!(FrameSize::around(46).at_least(FrameSize::around(66)), None);
    }
}
