//! Finding a trace's table in a file, however it was saved.

use anyhow::{Result, bail};
use csv::StringRecord;

use super::super::SECTOR;

/// How many rows of titles and notes may stand above the header.
const MAX_PREAMBLE: usize = 100;

/// The names of each column, the most telling first, with the bytes in its unit.
type Names = &'static [(&'static str, u64)];
const OP: Names =
    &[("op", 1), ("opcode", 1), ("operation", 1), ("rw", 1), ("iotype", 1), ("type", 1)];
const SIZE: Names =
    &[("size", 1), ("sizebytes", 1), ("length", 1), ("len", 1), ("bytes", 1), ("sectors", SECTOR)];
const START: Names =
    &[("lbn", SECTOR), ("lba", SECTOR), ("sector", SECTOR), ("offset", 1), ("offsetbytes", 1)];

/// Decodes UTF-8, UTF-16 or UTF-32, and ends every line with `\n`. All that matters in a trace is
/// ASCII, so its zero bytes give a wide encoding away, and any other code page passes for Latin-1.
pub(super) fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        units.map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    let text = match bytes {
        [_, _, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec())
            .unwrap_or_else(|_| bytes.iter().copied().map(char::from).collect()),
    };
    text.replace("\r\n", "\n").replace('\r', "\n").replace(['\u{feff}', '\u{200b}', '\u{1a}'], "")
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Column {
    index: usize,
    pub(super) name: &'static str,
    pub(super) unit_bytes: u64,
}

impl Column {
    fn find(header: &Row, names: Names) -> Option<Self> {
        names.iter().find_map(|&(name, unit_bytes)| {
            Some(Self { index: header.columns_called(name).next()?, name, unit_bytes })
        })
    }
}

pub(super) struct Row {
    pub(super) line: u64,
    cells: StringRecord,
}

/// A cell's text, less the marks that make a spreadsheet keep it as text: `'28` and `="28"`.
fn bare(cell: &str) -> &str {
    cell.trim().trim_start_matches(['=', '\'']).trim_matches(['"', '\'']).trim()
}

impl Row {
    pub(super) fn cell(&self, column: Column) -> &str {
        self.cells.get(column.index).map_or("", bare)
    }

    /// Case, spaces and punctuation do not count: `Size (bytes)` is `sizebytes`.
    fn columns_called(&self, name: &str) -> impl Iterator<Item = usize> {
        self.cells.iter().enumerate().filter_map(move |(index, cell)| {
            let letters = cell.chars().filter(|c| c.is_alphanumeric());
            letters.map(|c| c.to_ascii_lowercase()).eq(name.chars()).then_some(index)
        })
    }

    /// How many cells there are, up to the last that holds something.
    pub(super) fn width(&self) -> usize {
        self.cells.len() - self.cells.iter().rev().take_while(|cell| bare(cell).is_empty()).count()
    }

    /// A comment, a fence from a pasted snippet, or a spreadsheet's sums.
    fn is_remark(&self, op: Column) -> bool {
        let first = self.cells.get(0).map_or("", bare);
        let is_total =
            first.eq_ignore_ascii_case("total") && (op.index == 0 || self.cell(op).is_empty());
        is_total || first.starts_with(['#', '`'])
    }
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter);
    // Text in memory, in rows of any length, leaves the reader no way to fail.
    builder.from_reader(text.as_bytes()).into_records().flatten().filter_map(move |mut cells| {
        // A record's position is that of the empty lines before it.
        let position = cells.position()?;
        let empty = text.bytes().skip(position.byte() as usize).take_while(|&byte| byte == b'\n');
        let line = position.line() + empty.count() as u64;
        if delimiter == b' ' {
            cells = cells.iter().filter(|cell| !cell.is_empty()).collect();
        }
        Some(Row { line, cells })
    })
}

pub(super) struct Table<'a> {
    text: &'a str,
    delimiter: u8,
    pub(super) header: Row,
    pub(super) op: Column,
    pub(super) size: Column,
    pub(super) start: Column,
}

impl<'a> Table<'a> {
    /// Looks for the first row that names the three columns, under any usual delimiter.
    pub(super) fn find(text: &'a str) -> Result<Self> {
        let mut nearest = None;
        for delimiter in *b",;\t| " {
            for header in rows(text, delimiter).take(MAX_PREAMBLE) {
                let columns = [OP, SIZE, START].map(|names| Column::find(&header, names));
                if let [Some(op), Some(size), Some(start)] = columns {
                    return Self { text, delimiter, header, op, size, start }.checked();
                }
                let mut missing = (0..3).filter(|&index| columns[index].is_none());
                if let (Some(index), None) = (missing.next(), missing.next()) {
                    nearest.get_or_insert((header.line, ["op", "size", "lbn or offset"][index]));
                }
            }
        }
        match nearest {
            Some((line, name)) => bail!("line {line}: the header has no column {name}; add it"),
            None if text.starts_with("PK\x03\x04") => bail!("it is a workbook; save it as CSV"),
            None => bail!(
                "there is no header; start with a line that names the columns op, size (bytes) and \
                 either lbn (sectors) or offset (bytes)"
            ),
        }
    }

    fn checked(self) -> Result<Self> {
        for Column { name, .. } in [self.op, self.size, self.start] {
            if self.header.columns_called(name).count() > 1 {
                bail!("line {}: two columns are called {name}; rename one", self.header.line);
            }
        }
        Ok(self)
    }

    /// The rows under the header, less empty ones, remarks and repeats of the header.
    pub(super) fn rows(&self) -> impl Iterator<Item = Row> {
        rows(self.text, self.delimiter).filter(|row| {
            row.line > self.header.line
                && row.width() > 0
                && !row.is_remark(self.op)
                && row.cells != self.header.cells
        })
    }

    /// The most cells that a row can have without some having slipped out of their column.
    pub(super) fn width(&self) -> usize {
        self.header.cells.len()
    }
}
