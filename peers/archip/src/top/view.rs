//! A sample, drawn in whatever room there is.

use cached::JournalReport;
use ratatui::buffer::Buffer;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{LineGauge, Paragraph, Row, Table, Widget, Wrap};
use runtime::format_size;

use super::rates::{Rates, Sample};
use crate::output::format_micros;
use crate::status::{PortStatus, describe_lag, describe_latency};

/// A heading, the column's width, and its cell of a row.
type Column<T> = (&'static str, u16, fn(&T) -> Option<String>);

/// A narrow terminal loses the last ones.
const VOLUME_COLUMNS: &[Column<Rates>] = &[
    ("IOPS", 7, |it| Some(format!("{:.0}", it.iops))),
    ("HITS", 6, |it| it.read_hit_share.map(|share| format!("{:.1}%", share * 1e2))),
    ("LATENCY", 7, |it| it.latency_us.map(format_micros)),
    ("DIRTY", 6, |it| it.dirty_bytes.map(|bytes| brief(bytes as f64))),
    ("STORED/s", 8, |it| it.write_back_bytes_per_second.map(brief)),
    ("READ/s", 6, |it| Some(brief(it.read_bytes_per_second))),
    ("WRITE/s", 7, |it| Some(brief(it.write_bytes_per_second))),
    ("CACHED", 6, |it| it.used_bytes.map(|bytes| brief(bytes as f64))),
    ("CLIENTS", 7, |it| it.clients.map(|count| count.to_string())),
    ("ERRORS", 6, |it| it.errors.map(|count| count.to_string())),
];

const PORT_COLUMNS: &[Column<PortStatus>] = &[
    ("PEER", 7, |it| Some(if it.alive { "running" } else { "gone" }.to_owned())),
    ("SENT", 6, |it| Some(it.sent.to_string())),
    ("QUEUED", 7, |it| Some(it.queued.to_string())),
    ("HELD", 6, |it| Some(it.held.to_string())),
    ("IN FRONT", 12, |it| it.route.clone()),
];

/// A size in five characters at most.
fn brief(mut bytes: f64) -> String {
    let mut units = ["", "K", "M", "G", "T", "P", "E"].as_slice();
    while bytes >= 999.5 && units.len() > 1 {
        (bytes, units) = (bytes / 1024.0, &units[1..]);
    }
    let decimals = usize::from(bytes < 99.95 && !units[0].is_empty());
    format!("{bytes:.decimals$}{}", units[0])
}

/// Cuts a name in the middle, since clones tend to differ in their ends.
fn shorten(name: &str, width: usize) -> String {
    if Line::from(name).width() <= width {
        return name.to_owned();
    }
    let fitting = |chars: &mut dyn Iterator<Item = char>, mut room: usize| {
        let fits = |c: &char| {
            room.checked_sub(Line::from(c.to_string()).width()).map(|left| room = left).is_some()
        };
        Vec::from_iter(chars.take_while(fits))
    };
    let head = fitting(&mut name.chars(), width.saturating_sub(1) / 2);
    let tail = fitting(&mut name.chars().rev(), width / 2);
    head.into_iter().chain(['…']).chain(tail.into_iter().rev()).collect()
}

/// A column of names, and as many of `columns` as fit whole in `width`.
fn table<T>(
    title: &'static str,
    columns: &[Column<T>],
    rows: &[(&str, &T)],
    width: u16,
) -> Table<'static> {
    const SHORT_NAME: u16 = 12;
    let (mut shown, mut spare) = (0, width);
    while let Some((_, needed, _)) = columns.get(shown).filter(|it| spare > SHORT_NAME + it.1) {
        (shown, spare) = (shown + 1, spare - needed - 1);
    }
    let longest = rows.iter().map(|(name, _)| Line::from(*name).width()).max().unwrap_or(0);
    let name_width = longest.max(SHORT_NAME.into()).min(spare.into());
    let row = |name: &str, cell: &dyn Fn(&Column<T>) -> String| {
        let cells = columns[..shown].iter().map(|column| Line::from(cell(column)).right_aligned());
        Row::new([Line::from(shorten(name, name_width))].into_iter().chain(cells))
    };
    let body =
        rows.iter().map(|(name, it)| row(name, &|column| column.2(it).unwrap_or("-".into())));
    let widths = [name_width as u16].into_iter().chain(columns[..shown].iter().map(|it| it.1));
    Table::new(body, widths).header(row(title, &|column| column.0.to_owned()).reversed())
}

fn gauge(label: &str, part: u64, whole: u64, color: Color) -> LineGauge<'static> {
    let amounts = format!("{} of {}", format_size(part), format_size(whole));
    LineGauge::default()
        .label(format!("{label:<7} {amounts:<24}"))
        .ratio((part as f64 / whole.max(1) as f64).min(1.0))
        .filled_symbol("█")
        .filled_style(color)
        .unfilled_symbol("░")
        .unfilled_style(Style::new().dim())
}

fn render_journal(journal: &JournalReport, [used, lag, flush]: [Rect; 3], buffer: &mut Buffer) {
    let label = if journal.durable { "journal" } else { "log" };
    gauge(label, journal.used_bytes, journal.size_bytes, Color::Blue).render(used, buffer);
    Line::from(format!("lag     {}", describe_lag(journal))).render(lag, buffer);
    let latency = describe_latency(journal.flush_latency).unwrap_or("-".to_owned());
    Line::from(format!("flushes {latency}")).render(flush, buffer);
}

pub(super) struct View<'a> {
    pub(super) sample: &'a Sample,
    /// Why the sample is not the present.
    pub(super) trouble: Option<&'a str>,
    /// How many volumes are scrolled off the top.
    pub(super) scroll: usize,
}

impl View<'_> {
    fn problems(&self) -> Vec<String> {
        let stale = self.trouble.map(|trouble| format!("these figures are old: {trouble}"));
        stale.into_iter().chain(self.sample.status.problems.iter().cloned()).collect()
    }

    /// A port whose peer has gone matters only while requests are held up there.
    fn ports(&self) -> Vec<(&str, &PortStatus)> {
        let ports = self.sample.status.ports.iter();
        let ports = ports.filter(|it| it.alive || it.sent + it.queued + it.held > 0);
        let mut ports = Vec::from_iter(ports.map(|it| (it.name.as_str(), it)));
        // Then it comes first, where a short terminal does not cut it off.
        ports.sort_by_key(|(_, port)| port.alive);
        ports
    }

    fn render_summary(&self, area: Rect, buffer: &mut Buffer) {
        let Sample { status, cache: rates, .. } = self.sample;
        let row = |at| area.rows().nth(at).unwrap_or_default();
        let [title, used, dirty, flow] = [0, 1, 2, 3].map(row);
        let server = status.server.as_ref().map_or("separate peers".to_owned(), |server| {
            let state = if server.stopping { "stopping, " } else { "" };
            format!("{state}{} connected, store {}", server.connections, server.store)
        });
        Line::from(vec!["archip ".bold(), server.into()]).render(title, buffer);
        let Some((cache, rates)) = status.cache.as_ref().zip(rates.as_ref()) else {
            return Line::from("cache  none").render(used, buffer);
        };
        gauge("cache", cache.used_bytes, cache.size_bytes, Color::Green).render(used, buffer);
        gauge("dirty", cache.dirty_bytes, cache.dirty_limit_bytes, Color::Yellow)
            .render(dirty, buffer);
        let facts = [
            rates.read_hit_share.map(|share| format!(", {:.1}% hits", share * 1e2)),
            rates
                .write_back_bytes_per_second
                .map(|it| format!(", {}/s stored", format_size(it as u64))),
            Some(format!(", {} waiting", cache.waiting_requests)),
        ];
        let mut line = format!("total   {:.0} IOPS", rates.iops);
        for fact in facts.iter().flatten() {
            if line.len() + fact.len() <= flow.width.into() {
                line += fact;
            }
        }
        Line::from(line).render(flow, buffer);
        if let Some(journal) = &cache.journal {
            render_journal(journal, [4, 5, 6].map(row), buffer);
        }
    }

    /// The heights of the summary, the problems, the volumes and the ports, if nothing is cut.
    pub(super) fn heights(&self, width: u16) -> [u16; 4] {
        // Wrapping at words can take a line more than the length says.
        let lines =
            |text: &String| text.len().div_ceil(usize::from(width).saturating_sub(10).max(1));
        let summary = match (&self.sample.cache, self.sample.status.journal()) {
            (None, _) => 2,
            (Some(_), None) => 4,
            (Some(_), Some(_)) => 7,
        };
        let problems = self.problems().iter().map(lines).sum();
        [summary, problems, self.sample.volumes.len() + 1, self.ports().len() + 1]
            .map(|lines| lines.min(16_000) as u16)
    }
}

impl Widget for &View<'_> {
    fn render(self, area: Rect, buffer: &mut Buffer) {
        let [summary, problems, volumes, ports] = self.heights(area.width);
        // Short of room, the volumes get two thirds of it.
        let room = area.height.saturating_sub(summary + problems + 2);
        let ports = ports.min((room / 3).max(room.saturating_sub(volumes)));
        let volumes = volumes.min(room - ports);
        let heights = [summary, problems, 1, volumes, 1, ports].map(Length);
        let areas = Layout::vertical(heights.into_iter().chain([Fill(1)])).split(area);

        self.render_summary(areas[0], buffer);
        let problems = Vec::from_iter(self.problems().into_iter().map(Line::from));
        Paragraph::new(problems).red().bold().wrap(Wrap { trim: true }).render(areas[1], buffer);
        let all = Vec::from_iter(self.sample.volumes.iter().map(|it| (it.name.as_str(), it)));
        let first = self.scroll.min(all.len().saturating_sub(1));
        table("VOLUME", VOLUME_COLUMNS, &all[first..], area.width).render(areas[3], buffer);
        let hidden = all.len() - (all.len() - first).min(volumes.saturating_sub(1).into());
        if hidden > 0 {
            Line::from(format!("{hidden} more; ↑ and ↓ scroll").dim()).render(areas[4], buffer);
        }
        table("PORT", PORT_COLUMNS, &self.ports(), area.width).render(areas[5], buffer);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::json;

    use super::*;
    use crate::status::Status;

    fn draw(width: u16, height: u16, scroll: usize) -> String {
        let volume = |id| json!({"name": format!("a-guest-with-a-long-名前-{id:02}"), "id": id});
        let status: Status = serde_json::from_value(json!({
            "problems": ["the store is full"],
            "volumes": Vec::from_iter((1..=30).map(volume)),
            "ports": [{"name": "blocker", "alive": false, "sent": 0, "queued": 7, "held": 0}],
        }))
        .unwrap();
        let sample = Sample::between(&status, status.clone(), Duration::from_secs(1));
        super::super::as_text(&View { sample: &sample, trouble: None, scroll }, width, height)
    }

    #[test]
    fn any_terminal_shows_whole_columns_only() {
        for (width, height) in (0..130).flat_map(|width| [0, 1, 5, 9, 24].map(|it| (width, it))) {
            let screen = draw(width, height, 99);
            let headings = screen.lines().filter_map(|line| line.strip_prefix("VOLUME"));
            for (word, column) in headings.flat_map(str::split_whitespace).zip(VOLUME_COLUMNS) {
                assert_eq!(word, column.0, "{screen}");
            }
        }
    }

    #[test]
    fn a_small_terminal_keeps_what_matters() {
        let screen = draw(52, 16, 3);
        for words in
            ["cache  none", "the store is full", "STORED/s", "-04", "more;", "blocker", "gone"]
        {
            assert!(screen.contains(words), "no {words:?} in\n{screen}");
        }
        assert!(!screen.contains("-03"), "{screen}");
    }
}
