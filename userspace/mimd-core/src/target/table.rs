//! A list as a spreadsheet saves it: a header, then one target a row.

use std::cell::Cell;

use csv::{ReaderBuilder, StringRecord};

use super::{
    Row, address,
    columns::{self, ADDRESS, Column, is_address_column},
    is_blank,
    load::DECIMAL_KEYS,
    span::Span,
};
use crate::input::{InputError, decimal_point, quote};

/// A notice names so many columns.
const MOST_NAMED: usize = 8;

#[derive(Debug)]
pub(super) struct Header {
    delimiter: u8,
    columns: Vec<Column>,
    /// Whether a row was skipped for having no address, as an inventory's patch panels have.
    has_skipped_rows: Cell<bool>,
}

/// `cell` without its mask, if it is one host's address with that of its subnet.
fn without_mask(cell: &str) -> &str {
    match cell.split_once('/') {
        Some((host, length)) if host.parse().is_ok_and(|ip| Span::is_host_in(ip, length)) => host,
        _ => cell,
    }
}

fn reader(delimiter: u8, text: &str) -> csv::Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    builder.from_reader(text.as_bytes())
}

fn trim(cell: &str) -> &str {
    cell.trim_matches(is_blank)
}

impl Header {
    /// Reads `line` as a header, if it has several cells and one of them names the addresses.
    pub(super) fn detect(line: &str) -> Option<Result<Self, InputError>> {
        [b',', b';', b'\t'].into_iter().find_map(|delimiter| {
            let cells = reader(delimiter, line).into_records().next()?.ok()?;
            (cells.len() > 1 && cells.iter().any(is_address_column))
                .then(|| Self::new(delimiter, &cells))
        })
    }

    fn new(delimiter: u8, cells: &StringRecord) -> Result<Self, InputError> {
        Ok(Self {
            delimiter,
            columns: columns::read(cells.iter())?,
            has_skipped_rows: false.into(),
        })
    }

    fn skipped(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().filter_map(|column| match column {
            Column::Skipped(heading) => Some(&**heading),
            _ => None,
        })
    }

    /// Whether it is another tool's export, and was not made for us.
    fn is_export(&self) -> bool {
        self.skipped().next().is_some()
    }

    pub(super) fn notices(&self) -> Vec<String> {
        let mut names = Vec::from_iter(self.skipped().take(MOST_NAMED).map(quote));
        let more = self.skipped().count() - names.len();
        names.extend((more > 0).then(|| format!("and {more} more")));
        let columns =
            self.is_export().then(|| format!("these columns are skipped: {}", names.join(", ")));
        let rows =
            self.has_skipped_rows.get().then(|| "rows without an address are skipped".into());
        columns.into_iter().chain(rows).collect()
    }

    /// Visits the rows of `text`, which begins on line `first`.
    pub(super) fn rows(
        &self,
        text: &str,
        first: usize,
        mut visit: impl FnMut(usize, Row) -> Result<(), InputError>,
    ) -> Result<(), InputError> {
        let (mut reader, mut cells) = (reader(self.delimiter, text), StringRecord::new());
        // The reader's own line numbers leave out the blank lines before a row.
        let mut lines = (first..).zip(text.lines()).filter(|(_, line)| !line.is_empty());
        while reader.read_record(&mut cells).map_err(|error| InputError::new(error.to_string()))? {
            let Some((line, _)) = lines.next() else { break };
            let mut own = self.columns.iter().zip(&cells);
            own.try_for_each(|(column, cell)| column.check(cell))
                .map_err(|error| error.on_line(first - 1))?;
            let visited =
                self.row(&cells).and_then(|row| row.map_or(Ok(()), |row| visit(line, row)));
            visited.map_err(|error| error.on_line(line))?;
        }
        Ok(())
    }

    fn row<'a>(&self, cells: &'a StringRecord) -> Result<Option<Row<'a>>, InputError> {
        // An open quote would swallow the rows after it.
        if cells.as_slice().contains('\n') {
            return Err(InputError::new(
                "a quoted cell runs past the end of the line; close it there",
            ));
        }
        if cells.iter().all(|cell| trim(cell).is_empty()) {
            return Ok(None);
        }
        if trim(&cells[0]).starts_with('#') {
            // One host alone: a comment may well mention a prefix or a range.
            let is_address = |(column, cell): (&Column, &str)| {
                *column == Column::Key(ADDRESS) && address::parse(trim(cell)).is_ok()
            };
            return match self.columns.iter().zip(cells).any(is_address) {
                true => Err(InputError::new(format!(
                    "{} may begin a comment or be the row's own text; delete the row, or its #",
                    quote(&cells[0])
                ))),
                false => Ok(None),
            };
        }
        let mut row = Row { address: "", settings: Vec::new() };
        for (index, cell) in cells.iter().map(trim).enumerate().filter(|(_, cell)| !cell.is_empty())
        {
            match self.columns.get(index).unwrap_or(&Column::Unnamed) {
                Column::Key(ADDRESS) if self.is_export() => row.address = without_mask(cell),
                Column::Key(ADDRESS) => row.address = cell,
                // Where semicolons separate the cells, a point may separate thousands.
                Column::Key(key) if self.delimiter == b';' && DECIMAL_KEYS.contains(key) => {
                    row.settings.push((key, decimal_point(cell, &[',', '.'])?));
                }
                // Data frames write a column of whole numbers so, once it has a gap.
                Column::Key(key @ ("flows" | "port" | "dscp" | "hops")) => {
                    row.settings.push((key, cell.strip_suffix(".0").unwrap_or(cell).into()))
                }
                Column::Key(key) => row.settings.push((key, cell.into())),
                Column::Remark | Column::Skipped(_) => {}
                Column::Unnamed => {
                    return Err(InputError::new(format!(
                        "{} is in a column with no heading; name the column, or put a cell with a comma in quotes",
                        quote(cell)
                    )));
                }
            }
        }
        if row.address.is_empty() && self.is_export() {
            self.has_skipped_rows.set(true);
            return Ok(None);
        } else if row.address.is_empty() {
            return Err(InputError::new("the row has no address"));
        }
        Ok(Some(row))
    }
}
