//! The report as a page.

use std::fmt::{self, Display, Formatter};

use super::{Plot, Report, Section, Table, Target};

const LINE_CHARS: usize = 120;

const LEGEND: &str = "Each figure is the median of the rounds, with the lowest and the highest in \
    brackets; k is a thousand and M a million. `docs/performance.md` explains the method and the \
    missed targets. `scripts/evaluate` writes this file.";

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "# Results of the evaluation")?;
        let seconds: f64 = self.experiments.iter().map(|section| section.seconds).sum();
        let (command, machine, minutes) = (&self.command, &self.machine, seconds / 60.0);
        let mut origin = format!("Measured by `{command}` in {minutes:.1} minutes, on {machine}.");
        if !self.tools.is_empty() {
            origin += &format!(" Tools: {}.", self.tools.join(", "));
        }
        paragraph(f, &origin)?;
        if !self.representative {
            paragraph(f, "**This run was quick or not optimised, so its figures mean nothing.**")?;
        }
        paragraph(f, LEGEND)?;
        for failure in &self.failures {
            paragraph(f, &format!("**Failed:** {failure}"))?;
        }
        for why in &self.not_run {
            paragraph(f, &format!("**Not run:** {why}."))?;
        }
        self.targets(f)?;
        self.experiments.iter().try_for_each(|section| section.fmt(f))
    }
}

impl Report {
    fn targets(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let all = Vec::from_iter(self.experiments.iter().flat_map(|section| {
            section.findings.targets.iter().map(|target| (section.name, target))
        }));
        if all.is_empty() {
            return Ok(());
        }
        let met = all.iter().filter(|(_, target)| target.met).count();
        writeln!(f, "\n## Targets\n\n{met} of {} are met.", all.len())?;
        header(f, &["experiment", "what", "target", "measured", "result"])?;
        all.iter().try_for_each(|(name, target)| writeln!(f, "| `{name}` | {target} |"))
    }
}

impl Display for Target {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { what, relation, bound, unit, measured, met } = self;
        let (bound, result) =
            ((bound * 1e3).round() / 1e3, if *met { "met" } else { "**missed**" });
        write!(f, "{what} | {relation} {bound} {unit} | {measured} | {result}")
    }
}

impl Display for Section {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n## {} (`{}`)", self.title, self.name)?;
        let (mut method, stolen) = (self.findings.method.clone(), self.stolen_percent);
        if stolen >= 1.0 {
            method += &format!(" The hypervisor took {stolen:.0}% of the processors' time.");
        }
        paragraph(f, &method)?;
        for table in &self.findings.tables {
            let plot = table.plot_file(self.name);
            if !matches!(plot, Some((_, Plot::Timeline))) {
                table.fmt(f)?;
            }
            if let Some((file, _)) = plot {
                writeln!(f, "\n![{}]({file})", table.title)?;
            }
        }
        Ok(())
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n{}, in {}:", self.title, self.unit)?;
        let columns = self.columns();
        header(f, &[&[self.by], &columns[..]].concat())?;
        for row in self.rows() {
            let cell = |column: &&str| self.find(row, column).map(ToString::to_string);
            let cells = Vec::from_iter(columns.iter().map(cell).map(Option::unwrap_or_default));
            writeln!(f, "| {row} | {} |", cells.join(" | "))?;
        }
        Ok(())
    }
}

fn header(f: &mut Formatter<'_>, names: &[&str]) -> fmt::Result {
    writeln!(f, "\n| {} |\n|{}", names.join(" | "), "---|".repeat(names.len()))
}

fn paragraph(f: &mut Formatter<'_>, text: &str) -> fmt::Result {
    let mut used = LINE_CHARS;
    for word in text.split_whitespace() {
        let chars = word.chars().count();
        let fits = used + 1 + chars <= LINE_CHARS;
        used = if fits { used + 1 + chars } else { chars };
        write!(f, "{}{word}", if fits { ' ' } else { '\n' })?;
    }
    writeln!(f)
}
