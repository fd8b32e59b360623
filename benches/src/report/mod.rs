//! What the experiments find, and the files that it is written to.

mod markdown;
mod plot;
mod samples;
mod table;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

pub(crate) use self::samples::Samples;
pub(crate) use self::table::{Plot, Table};

/// A bound on a figure, which is judged by its median.
#[derive(Serialize)]
pub(crate) struct Target {
    what: String,
    relation: &'static str,
    bound: f64,
    unit: &'static str,
    measured: Samples,
    met: bool,
}

impl Target {
    pub(crate) fn at_least(bound: f64, what: impl ToString, measured: Samples) -> Self {
        let met = measured.median() >= bound;
        Self { what: what.to_string(), relation: "at least", bound, unit: "×", measured, met }
    }

    pub(crate) fn at_most(bound: f64, what: impl ToString, measured: Samples) -> Self {
        let met = measured.median() <= bound;
        Self { relation: "at most", met, ..Self::at_least(bound, what, measured) }
    }

    /// For a figure that is no ratio.
    pub(crate) fn unit(self, unit: &'static str) -> Self {
        Self { unit, ..self }
    }
}

/// What one experiment found.
#[derive(Serialize)]
pub(crate) struct Findings {
    /// What was measured and how, in a paragraph.
    pub(crate) method: String,
    pub(crate) tables: Vec<Table>,
    pub(crate) targets: Vec<Target>,
}

#[derive(Serialize)]
pub(crate) struct Section {
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) seconds: f64,
    /// The share of the processors' time that a hypervisor gave to others.
    pub(crate) stolen_percent: f64,
    #[serde(flatten)]
    pub(crate) findings: Findings,
}

#[derive(Serialize)]
pub(crate) struct Report {
    pub(crate) command: String,
    pub(crate) machine: String,
    pub(crate) tools: Vec<String>,
    /// Whether the run had the full sizes and the release profile.
    pub(crate) representative: bool,
    pub(crate) experiments: Vec<Section>,
    pub(crate) failures: Vec<String>,
    /// Why experiments were left out.
    pub(crate) not_run: Vec<String>,
}

impl Report {
    pub(crate) fn write(&self, dir: &Path) -> Result<()> {
        let write = |name: &str, text: String| {
            let path = dir.join(name);
            fs::write(&path, text).with_context(|| format!("cannot write {path:?}"))
        };
        write("results.json", serde_json::to_string_pretty(self)? + "\n")?;
        write("results.md", self.to_string())?;
        for section in &self.experiments {
            for table in &section.findings.tables {
                if let Some((name, kind)) = table.plot_file(section.name) {
                    write(&name, plot::draw(table, kind)?)?;
                }
            }
        }
        Ok(())
    }
}
