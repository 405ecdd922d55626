//! Finds targets that share a name, or that share an address while neither has been given a name.

use std::{collections::HashMap, fmt, net::SocketAddr};

use super::Target;
use crate::input::{InputError, quote};

/// Where a target was given.
#[derive(Clone, Copy)]
pub(super) enum Place<'a> {
    Line(usize),
    Argument(&'a String),
    /// Somewhere in a list that was read before.
    List,
}

impl fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {line}"),
            Self::Argument(text) => write!(f, "argument {}", quote(text)),
            Self::List => f.write_str("a target in the list"),
        }
    }
}

#[derive(Default)]
pub(super) struct Duplicates<'a> {
    names: HashMap<String, Place<'a>>,
    /// By address and zone.
    unnamed: HashMap<(SocketAddr, Option<String>), Place<'a>>,
}

impl<'a> Duplicates<'a> {
    /// Takes note of `target`, and refuses it if it repeats an earlier one.
    pub(super) fn check(
        &mut self,
        target: &Target,
        is_named: bool,
        place: Place<'a>,
    ) -> Result<(), InputError> {
        let same_address = match is_named {
            true => None,
            false => self.unnamed.insert((target.address, target.load.zone.clone()), place),
        };
        match self.names.insert(target.load.name.clone(), place).or(same_address) {
            Some(first) => Err(InputError::new(format!(
                "{} is a duplicate of {first}; remove one or give it another name=",
                quote(&target.load.name)
            ))),
            None => Ok(()),
        }
    }
}
