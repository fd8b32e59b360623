//! Block traces: reading one, and laying it over the bench's objects.

mod number;
mod table;

use std::cell::OnceCell;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use self::number::Number;
use self::table::{Column, Row, Table};
use super::workload::{Io, Space, merge};
use super::{MAX_OBJECTS, SECTOR};

const MAX_FILE_BYTES: u64 = 1 << 30;
const MAX_ROW_BYTES: u64 = 1 << 30;

/// The reads and writes of a trace, moved close together.
pub(super) struct Trace {
    /// Each one's bytes, and whether it is a write.
    rows: Vec<(Range<u64>, bool)>,
    /// Rows that move no data.
    pub(super) skipped: u64,
    pub(super) space: Space,
}

impl Trace {
    pub(super) fn load(path: &Path, object_bytes: u64) -> Result<Self> {
        let load = || {
            let mut bytes = Vec::new();
            File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
            ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is over 1 GiB; replay a part of it");
            Self::parse(&table::decode(&bytes), object_bytes)
        };
        load().with_context(|| format!("cannot replay {}", path.display()))
    }

    fn parse(text: &str, object_bytes: u64) -> Result<Self> {
        let table = Table::find(text)?;
        let (size, start) = (Bytes::new(&table, table.size), Bytes::new(&table, table.start));
        let read = |row: &Row| {
            let (cells, columns) = (row.width(), table.width());
            ensure!(
                cells <= columns,
                "{cells} cells stand under {columns} headings; quote any that holds the delimiter"
            );
            let Some(is_write) = is_write(row.cell(table.op))? else { return Ok(None) };
            let (start, len) = (start.of(row)?, size.of(row)?);
            ensure!(len <= MAX_ROW_BYTES, "a request of {len} bytes is over 1 GiB; split it");
            Ok((len > 0).then_some((start..start + len, is_write)))
        };
        let (mut rows, mut skipped) = (Vec::new(), 0);
        for row in table.rows() {
            match read(&row).with_context(|| format!("line {}", row.line))? {
                Some(request) => rows.push(request),
                None => skipped += 1,
            }
        }
        ensure!(
            !rows.is_empty(),
            "no read or write follows the header on line {}",
            table.header.line
        );
        let objects = close_gaps(&mut rows, object_bytes);
        ensure!(objects <= MAX_OBJECTS, "it touches too many objects; raise --object-size");
        Ok(Self { rows, skipped, space: Space { bytes: objects * object_bytes, object_bytes } })
    }

    pub(super) fn len(&self) -> u64 {
        self.rows.len() as u64
    }

    /// The length of each row.
    pub(super) fn sizes(&self) -> impl Iterator<Item = u64> {
        self.rows.iter().map(|(range, _)| range.end - range.start)
    }

    /// The trace in order, cut at the edges of objects as a volume would, and at `most` bytes.
    pub(super) fn requests(&self, most: u64) -> impl Iterator<Item = Io> + Clone {
        self.rows
            .iter()
            .flat_map(move |(range, is_write)| self.space.cut(range.clone(), most, *is_write))
    }

    /// Every byte that the trace reads.
    pub(super) fn read_ranges(&self) -> Vec<Range<u64>> {
        let reads = self.rows.iter().filter(|(_, is_write)| !is_write);
        sort_and_merge(reads.map(|(range, _)| range.clone()))
    }
}

fn sort_and_merge(ranges: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut ranges = Vec::from_iter(ranges);
    ranges.sort_unstable_by_key(|range| range.start);
    merge(ranges.into_iter())
}

/// Shrinks each run of untouched objects to one, and returns how many objects are left. A huge disk
/// is then cheap to verify and remove, while read-ahead finds the same neighbours as before.
fn close_gaps(rows: &mut [(Range<u64>, bool)], object_bytes: u64) -> u64 {
    let objects = |range: &Range<u64>| range.start / object_bytes..range.end.div_ceil(object_bytes);
    let islands = sort_and_merge(rows.iter().map(|(range, _)| objects(range)));
    let mut next = 0;
    let shifts = Vec::from_iter(islands.iter().map(|island| {
        let shift = (island.start - next) * object_bytes;
        next += island.end - island.start + 1;
        shift
    }));
    for (range, _) in rows {
        let shift = shifts[islands.partition_point(|island| island.end <= objects(range).start)];
        *range = range.start - shift..range.end - shift;
    }
    next - 1
}

/// Reads a word, a letter or a SCSI opcode in hexadecimal. `None` is a flush or a trim.
fn is_write(cell: &str) -> Result<Option<bool>> {
    ensure!(!cell.is_empty(), "the operation is missing; fill it in or remove the line");
    let lower = cell.to_ascii_lowercase();
    // A spreadsheet takes opcode 08 for a number, and may make 8 or 8.00 of it.
    let code = lower.split_once(['.', ',']).filter(|(_, zeros)| zeros.bytes().all(|b| b == b'0'));
    let code = code.map_or(&*lower, |(whole, _)| whole);
    Ok(match code.trim_start_matches("0x").trim_start_matches('0') {
        "r" | "read" | "ra" | "rs" | "rm" | "8" | "28" | "a8" | "88" => Some(false),
        "w" | "write" | "ws" | "wm" | "a" | "2a" | "aa" | "8a" => Some(true),
        "flush" | "sync" | "trim" | "discard" | "35" | "91" | "42" => None,
        _ => bail!(
            "{} is no operation; use read or write, or a SCSI opcode such as 28 or 2a",
            quote(cell)
        ),
    })
}

fn quote(cell: &str) -> String {
    format!("{:?}", &cell[..cell.floor_char_boundary(40)])
}

/// A column of sizes or offsets.
struct Bytes<'a> {
    table: &'a Table<'a>,
    column: Column,
    /// What the column's other cells say of an ambiguous one.
    scale: OnceCell<Option<u64>>,
}

impl<'a> Bytes<'a> {
    fn new(table: &'a Table<'a>, column: Column) -> Self {
        Self { table, column, scale: OnceCell::new() }
    }

    fn of(&self, row: &Row) -> Result<u64> {
        let (cell, name) = (row.cell(self.column), self.column.name);
        let find_scale =
            || self.table.rows().find_map(|row| Number::parse(row.cell(self.column))?.scale());
        let number = match Number::parse(cell) {
            Some(Number::Plain(number) | Number::Padded(number)) => number,
            Some(Number::Either(number)) => match self.scale.get_or_init(find_scale) {
                Some(scale) => number * scale,
                None => bail!("{name} {cell} may be {number} or {number}000; write plain digits"),
            },
            None if cell.is_empty() => bail!("{name} is missing; fill it in or remove the line"),
            None => {
                bail!("{name} {} is not an exact whole number; write all its digits", quote(cell))
            }
        };
        let bytes = number.checked_mul(self.column.unit_bytes).filter(|&bytes| bytes < 1 << 63);
        let bytes = bytes.with_context(|| format!("{name} {number} is beyond any disk"))?;
        ensure!(
            bytes.is_multiple_of(SECTOR),
            "{name} {number} is not a multiple of {SECTOR} bytes; a column that counts sectors \
             must be called lbn (where) or sectors (how many)"
        );
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests;
