//! The result as JSON.

use std::io::{self, Write};

use anyhow::Result;
use mimd_core::result::RunResult;
use serde::Serialize;
use serde_json::ser::{Formatter, PrettyFormatter, Serializer};

pub(super) fn render(result: &RunResult) -> Result<String> {
    let mut bytes = Vec::new();
    result.serialize(&mut Serializer::with_formatter(&mut bytes, KeyPerLine::default()))?;
    Ok(String::from_utf8(bytes)? + "\n")
}

/// Indents objects and not arrays, so that a time series takes one line.
#[derive(Default)]
struct KeyPerLine(PrettyFormatter<'static>);

impl Formatter for KeyPerLine {
    fn begin_object<W: ?Sized + Write>(&mut self, writer: &mut W) -> io::Result<()> {
        self.0.begin_object(writer)
    }

    fn end_object<W: ?Sized + Write>(&mut self, writer: &mut W) -> io::Result<()> {
        self.0.end_object(writer)
    }

    fn begin_object_key<W: ?Sized + Write>(
        &mut self,
        writer: &mut W,
        first: bool,
    ) -> io::Result<()> {
        self.0.begin_object_key(writer, first)
    }

    fn begin_object_value<W: ?Sized + Write>(&mut self, writer: &mut W) -> io::Result<()> {
        self.0.begin_object_value(writer)
    }

    fn end_object_value<W: ?Sized + Write>(&mut self, writer: &mut W) -> io::Result<()> {
        self.0.end_object_value(writer)
    }
}
