//! Which values each part of a volume may hold.
//!
//! A volume is cut into cells, four to a sector. A write fills its cells with a pattern made from
//! a number that no other write has, so a read shows which write it saw, and a cell that is torn
//! or misplaced shows as no write's.

use std::ops::Range;

pub(crate) const CELL_BYTES: usize = 128;
/// The value of zeros.
pub(crate) const ZERO: u32 = 0;
const NEVER: u64 = u64::MAX;

pub(crate) fn pattern(value: u32, cell: usize) -> [u8; CELL_BYTES] {
    let word = if value == ZERO { 0 } else { u64::from(value) | (cell as u64 + 1) << 32 };
    let mut bytes = [0; CELL_BYTES];
    bytes.as_chunks_mut().0.fill(word.to_le_bytes());
    bytes
}

/// One write to one cell.
#[derive(Clone, Copy, Debug)]
struct Version {
    value: u32,
    /// The change that made it.
    change: u32,
    began: u64,
    /// From when it can no longer take effect.
    ended: u64,
    acknowledged: bool,
    /// From when a read must not see it, unless the power is cut.
    hidden: u64,
    /// From when something later is durable, so that no power cut brings it back.
    buried: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Checker {
    cells: Vec<Vec<Version>>,
    /// The store has every commit up to this moment, so no lost host goes back beyond it.
    stored: u64,
}

fn settled(value: u32) -> Version {
    Version {
        value,
        change: 0,
        began: 0,
        ended: 0,
        acknowledged: true,
        hidden: NEVER,
        buried: NEVER,
    }
}

impl Checker {
    pub(crate) fn new(cells: usize) -> Self {
        Self { cells: vec![vec![settled(ZERO)]; cells], stored: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.cells.len()
    }

    pub(crate) fn resize(&mut self, cells: usize) {
        self.cells.resize(cells, vec![settled(ZERO)]);
    }

    pub(crate) fn begin(&mut self, cells: Range<usize>, change: u32, value: u32, now: u64) {
        let version =
            Version { change, began: now, ended: NEVER, acknowledged: false, ..settled(value) };
        self.cells[cells].iter_mut().for_each(|cell| cell.push(version));
    }

    /// The change that has just begun writes to the cell what the one before it did. Returns that.
    pub(crate) fn repeat_previous_value(&mut self, index: usize) -> u32 {
        let [.., previous, latest] = &mut self.cells[index][..] else {
            unreachable!("a cell has a value before any change begins")
        };
        latest.value = previous.value;
        latest.value
    }

    /// A change that is not acknowledged may have been made or not.
    pub(crate) fn end(
        &mut self,
        cells: Range<usize>,
        change: u32,
        acknowledged: bool,
        durable: bool,
        now: u64,
    ) {
        for cell in &mut self.cells[cells] {
            let version =
                cell.iter_mut().rfind(|version| version.change == change).expect("it began");
            (version.ended, version.acknowledged) = (now, acknowledged);
            let began = version.began;
            for older in cell.iter_mut().filter(|older| acknowledged && older.ended < began) {
                older.hidden = older.hidden.min(now);
                older.buried = older.buried.min(if durable { now } else { NEVER });
            }
        }
    }

    /// A flush that began at `began` has succeeded.
    pub(crate) fn flushed(&mut self, began: u64, now: u64) {
        for cell in &mut self.cells {
            let covered =
                cell.iter().filter(|version| version.acknowledged && version.ended < began);
            let latest = covered.map(|version| version.began).max().unwrap_or(0);
            cell.iter_mut()
                .filter(|older| older.ended < latest)
                .for_each(|older| older.buried = older.buried.min(now));
        }
    }

    /// The same, for a flush that has put everything in the store.
    pub(crate) fn stored(&mut self, began: u64, now: u64) {
        self.flushed(began, now);
        self.shipped(began);
    }

    /// The store's log has every commit that was answered before `moment`.
    pub(crate) fn shipped(&mut self, moment: u64) {
        self.stored = self.stored.max(moment);
    }

    /// Checks that `bytes`, which are the whole volume, are what a power cut at one moment could have
    /// left, and makes them its only contents. Returns whether a later commit is lost.
    pub(crate) fn lose_host(&mut self, bytes: &[u8]) -> Result<bool, String> {
        let found = |index: usize| {
            let bytes = &bytes[index * CELL_BYTES..][..CELL_BYTES];
            self.cells[index].iter().filter(move |version| pattern(version.value, index) == bytes)
        };
        // Each cell allows some spans of time. If they all share a moment, one of the spans begins at it.
        let allows = |index, moment| found(index).any(|it| (it.began..it.buried).contains(&moment));
        let objector = |moment| (0..self.len()).find(|&index| !allows(index, moment));
        let mut moment = self.stored;
        while let Some(index) = objector(moment) {
            let later = found(index).map(|it| it.began).filter(|&began| began > moment).min();
            moment = later.ok_or_else(|| {
                let versions: Vec<_> = found(index).collect();
                format!(
                    "the volume is from step {moment} or later, but cell {index} holds {versions:?}"
                )
            })?;
        }
        let has_gone_back = objector(NEVER - 1).is_some();
        let values: Vec<_> =
            (0..self.len()).filter_map(|index| Some(found(index).next()?.value)).collect();
        self.cells = values.into_iter().map(|value| vec![settled(value)]).collect();
        Ok(has_gone_back)
    }

    /// Everything since the last durable value is possible again, and nothing is owed.
    pub(crate) fn cut_power(&mut self) {
        for cell in &mut self.cells {
            // A buried version stays hidden, and a read that is still under way may have seen it.
            for version in cell.iter_mut().filter(|version| version.buried == NEVER) {
                (version.hidden, version.acknowledged) = (NEVER, false);
            }
        }
    }

    /// Checks what a read that began at `began` returned for one cell.
    pub(crate) fn read(
        &mut self,
        index: usize,
        bytes: &[u8],
        began: u64,
        now: u64,
    ) -> Result<(), String> {
        let cell = &mut self.cells[index];
        let visible = |version: &&Version| version.hidden >= began;
        let seen =
            cell.iter().filter(visible).find(|version| pattern(version.value, index) == bytes);
        let Some(&Version { value, .. }) = seen else {
            let allowed: Vec<_> =
                cell.iter().filter(visible).map(|version| version.value).collect();
            let words = [&bytes[..8], &bytes[CELL_BYTES - 8..]]
                .map(|word| u64::from_le_bytes(word.try_into().expect("8 bytes")));
            let [first, last] = words.map(|word| (word as u32, (word >> 32).checked_sub(1)));
            return Err(format!(
                "cell {index} holds (write, cell) {first:?} to {last:?}, not one of {allowed:?}"
            ));
        };
        // Writes that overlapped have some order, and once a read has shown it, it must stay.
        if cell.iter().filter(visible).all(|version| version.ended < began && version.acknowledged)
        {
            for version in cell.iter_mut().filter(|version| version.value != value) {
                version.hidden = version.hidden.min(now);
            }
        }
        Ok(())
    }

    /// What a snapshot that began at `began`, and has ended, may hold.
    pub(crate) fn freeze(&self, began: u64) -> Self {
        let freeze = |cell: &Vec<Version>| {
            let visible = cell.iter().filter(|version| version.hidden >= began);
            visible.map(|version| settled(version.value)).collect()
        };
        Self { cells: self.cells.iter().map(freeze).collect(), stored: 0 }
    }
}
