//! The result as JSON.

use std::io::{self, BufWriter, Write};

use mimd_core::saved::Document;
use serde::Serialize;
use serde_json::ser::{Formatter, PrettyFormatter, Serializer};

/// Streams the document, which for a long list is far larger than the result.
pub(super) fn write(result: &Document, out: &mut dyn Write) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    result.serialize(&mut Serializer::with_formatter(&mut out, KeyPerLine::default()))?;
    writeln!(out)?;
    out.flush()
}

/// The line that ends `--jsonl`.
pub(super) fn write_last_line(result: &Document, out: &mut dyn Write) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    out.write_all(br#"{"event":"result","result":"#)?;
    serde_json::to_writer(&mut out, result)?;
    writeln!(out, "}}")?;
    out.flush()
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
