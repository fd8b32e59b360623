//! Which requests a run makes, in a flat space of bytes that is cut into objects.

use std::ops::Range;

use anyhow::Result;
use runtime::{format_size, usage};

use super::MAX_OBJECTS;
use super::args::{Args, Direction, Pattern};

const DEFAULT_SIZE: u64 = 1 << 30;

/// One request. It lies within one object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Io {
    pub(super) start: u64,
    pub(super) len: u32,
    pub(super) is_write: bool,
}

impl Io {
    pub(super) fn range(self) -> Range<u64> {
        self.start..self.start + u64::from(self.len)
    }
}

/// A row of equal objects.
#[derive(Clone, Copy, Debug)]
pub(super) struct Space {
    pub(super) bytes: u64,
    pub(super) object_bytes: u64,
}

impl Space {
    /// The space that the flags ask for, rounded down to whole blocks.
    pub(super) fn of_blocks(args: &Args) -> Result<Self> {
        let Args { bs, objects, size, .. } = *args;
        let most = args.object_size / bs * bs;
        let check = |good: bool, rule: String| if good { Ok(()) } else { Err(usage(rule)) };
        check(most > 0, "--bs is larger than --object-size; lower it".to_owned())?;
        let (least, limit) = (objects.unwrap_or(1) * bs, objects.unwrap_or(MAX_OBJECTS) * most);
        let size = size.unwrap_or(DEFAULT_SIZE.clamp(least, limit));
        let (least_text, limit_text) = (format_size(least), format_size(limit));
        check(
            size >= least,
            format!("--size must give each object a block: {least_text} or more"),
        )?;
        check(
            size <= limit,
            format!("--size is more than the objects hold: {limit_text} at most"),
        )?;
        let object_bytes = objects.map_or(most, |_| size / least * bs);
        Ok(Self { bytes: size / least * least, object_bytes })
    }

    pub(super) fn objects(self) -> u64 {
        self.bytes.div_ceil(self.object_bytes)
    }

    /// The requests, of `most` bytes or less, that cover `range`.
    pub(super) fn cut(
        self,
        Range { mut start, end }: Range<u64>,
        most: u64,
        is_write: bool,
    ) -> impl Iterator<Item = Io> + Clone {
        std::iter::from_fn(move || {
            let len = (end - start).min(most).min(self.object_bytes - start % self.object_bytes);
            start += len;
            (len > 0).then_some(Io { start: start - len, len: len as u32, is_write })
        })
    }
}

/// Each block once, or blocks without end if the run has a time limit.
pub(super) fn blocks(args: &Args, space: Space) -> impl Iterator<Item = Io> + use<> {
    let (bs, count, is_write) = (args.bs, space.bytes / args.bs, args.op == Direction::Write);
    let (pattern, is_endless) = (args.pattern, args.runtime.is_some());
    let mut random = fastrand::Rng::new();
    let key = random.u64(..);
    (0..if is_endless { u64::MAX } else { count }).map(move |turn| {
        let block = match pattern {
            Pattern::Seq => turn % count,
            // One shuffle over and over would be the worst case of LRU, and no random load.
            Pattern::Rand if is_endless => random.u64(..count),
            Pattern::Rand => shuffle(turn, count, key),
        };
        Io { start: block * bs, len: bs as u32, is_write }
    })
}

/// A permutation of `0..count` that needs no table. Each step is one-to-one on the next power of
/// two, and a value beyond `count` is permuted again until it falls inside.
#[inline]
fn shuffle(mut value: u64, count: u64, key: u64) -> u64 {
    let mask = count.next_power_of_two() - 1;
    let shift = mask.count_ones() / 2 + 1;
    loop {
        for key in [key, key >> 21, key >> 42] {
            value = value.wrapping_add(key).wrapping_mul(0x9e37_79b9_7f4a_7c15) & mask;
            value ^= value >> shift;
        }
        if value < count {
            return value;
        }
    }
}

/// Joins ranges, given in the order of their starts, wherever they touch.
pub(super) fn merge(ranges: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut merged: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        match merged.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => merged.push(range),
        }
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shuffle_takes_each_block_once() {
        for count in (1..70).chain([1000, 4096, 4097]) {
            let mut order =
                Vec::from_iter((0..count).map(|at| shuffle(at, count, count * 0x0123_4567_89ab)));
            let steps = order.windows(2).filter(|pair| pair[0] + 1 == pair[1]).count();
            assert!(count < 1000 || steps < 10, "{steps} of {count} blocks follow each other");
            order.sort_unstable();
            assert!(order.into_iter().eq(0..count));
        }
    }

    #[test]
    fn no_request_crosses_an_object() {
        let space = Space { bytes: 300, object_bytes: 100 };
        let ranges = Vec::from_iter(space.cut(90..210, 60, false).map(Io::range));
        assert_eq!(ranges, [90..100, 100..160, 160..200, 200..210]);
    }
}
