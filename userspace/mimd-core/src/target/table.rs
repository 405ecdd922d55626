//! A list as a spreadsheet saves it: a header, then one target a row.

use csv::{ReaderBuilder, StringRecord};

use super::{
    Row, address, is_blank,
    load::{DECIMAL_KEYS, KEYS},
};
use crate::input::{InputError, decimal_point, quote};

const ADDRESS: &str = "address";
const ADDRESS_NAMES: [&str; 9] = [
    ADDRESS,
    "host",
    "hostname",
    "host name",
    "ip",
    "ip address",
    "target",
    "targets",
    "destination",
];
const REMARKS: [&str; 7] =
    ["comment", "comments", "note", "notes", "description", "remark", "remarks"];

#[derive(Debug)]
pub(super) struct Header {
    delimiter: u8,
    /// The key of each column that is read.
    columns: Vec<Column>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Column {
    Key(&'static str),
    Remark,
    Unnamed,
}

pub(super) fn is_address_column(cell: &str) -> bool {
    let name = cell.trim_matches(|c| is_blank(c) || c == '"');
    ADDRESS_NAMES.iter().any(|known| name.eq_ignore_ascii_case(known))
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
        let mut columns = Vec::new();
        for cell in cells.iter().map(trim) {
            let name = cell.trim_matches('"').to_ascii_lowercase();
            let column = match KEYS.into_iter().chain(["port"]).find(|key| *key == name) {
                Some(key) => Column::Key(key),
                None if is_address_column(cell) => Column::Key(ADDRESS),
                None if name.is_empty() => Column::Unnamed,
                None if name.starts_with('#') || REMARKS.contains(&&*name) => Column::Remark,
                // A misspelt cap must not pass unread.
                None => {
                    return Err(InputError::new(format!(
                        "unknown column {}; use address, port, {}, or call it comment to have it skipped",
                        quote(cell),
                        KEYS.join(", ")
                    )));
                }
            };
            if let Column::Key(key) = column
                && columns.contains(&column)
            {
                return Err(InputError::new(format!("two columns give the {key}; keep one")));
            }
            columns.push(column);
        }
        Ok(Self { delimiter, columns })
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
                Column::Remark => {}
                Column::Unnamed => {
                    return Err(InputError::new(format!(
                        "{} is in a column with no heading; name the column, or put a cell with a comma in quotes",
                        quote(cell)
                    )));
                }
            }
        }
        if row.address.is_empty() {
            return Err(InputError::new("the row has no address"));
        }
        Ok(Some(row))
    }
}
