//! What a command shows: JSON or text on standard output, and progress on a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::job::Progress;

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Format {
    /// Print JSON, for programs
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

impl Format {
    /// Prints `value` as JSON, or as `text` words it.
    pub(crate) fn print<T: Serialize>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<()> {
        let shown = if self.json { serde_json::to_string_pretty(value)? } else { text(value) };
        Ok(runtime::print_line(shown)?)
    }
}

/// Lines `rows` up in columns. Those that a terminal has no room for go in a further table, which
/// repeats the first.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let width =
        |column: usize| rows.iter().map(|row| console::measure_text_width(&row[column])).max();
    let widths: [_; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let room = console::Term::stdout().size_checked().map_or(usize::MAX, |(_, room)| room.into());
    let mut parts = vec![vec![0]];
    for column in 1..N {
        let span = |part: &[usize]| part.iter().map(|&at| widths[at] + 2).sum::<usize>();
        match parts.last_mut() {
            Some(part) if column == 1 || span(part) + widths[column] <= room => part.push(column),
            _ => parts.push(vec![0, column]),
        }
    }
    let line = |row: &[String; N], part: &[usize]| {
        let pad =
            |&at: &usize| console::pad_str(&row[at], widths[at], console::Alignment::Left, None);
        part.iter().map(pad).collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    let text =
        |part: &Vec<_>| rows.iter().map(|row| line(row, part)).collect::<Vec<_>>().join("\n");
    parts.iter().map(text).collect::<Vec<_>>().join("\n\n")
}

/// A line of progress on standard error, if that is a terminal. It is wiped when dropped.
pub(crate) struct Meter(ProgressBar);

impl Meter {
    pub(crate) fn new(label: &'static str) -> Self {
        Self(ProgressBar::no_length().with_message(label).with_finish(ProgressFinish::AndClear))
    }

    /// For work that cannot tell how far it is.
    pub(crate) fn spinning(label: &'static str) -> Self {
        let meter = Self::new(label);
        meter.show(Progress::default());
        meter.0.enable_steady_tick(Duration::from_millis(100));
        meter
    }

    /// Shows a job's progress.
    pub(crate) fn observer(&self) -> impl FnMut(Progress) -> anyhow::Result<()> {
        |progress| {
            self.show(progress);
            Ok(())
        }
    }

    pub(crate) fn show(&self, progress: Progress) {
        let template = match progress.total_bytes {
            0 => "{spinner} {msg} {elapsed}",
            _ => "{msg} {wide_bar} {bytes} of {total_bytes}, {eta} left",
        };
        self.0.set_style(ProgressStyle::with_template(template).expect("the template is sound"));
        self.0.update(|state| {
            state.set_len(progress.total_bytes);
            state.set_pos(progress.done_bytes);
        });
    }
}

/// Writes a time for people, to three digits.
pub(crate) fn format_micros(micros: f64) -> String {
    let (value, unit) = match micros {
        ..999.5 => (micros, "µs"),
        ..999_500.0 => (micros / 1e3, "ms"),
        _ => (micros / 1e6, "s"),
    };
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$} {unit}")
}
