//! Figures by row and column, which come in the order in which they were first measured.

use anyhow::{Context, Result};
use serde::Serialize;

use super::Samples;

/// How a table is drawn. Each column is a series.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Plot {
    Bars,
    Lines,
    LogLines,
    /// Logarithmic lines, with too many rows to be printed as well.
    Timeline,
}

#[derive(Serialize)]
pub(super) struct Cell {
    row: String,
    column: String,
    #[serde(flatten)]
    pub(super) samples: Samples,
}

#[derive(Serialize)]
pub(crate) struct Table {
    pub(super) title: String,
    /// What the rows are.
    pub(super) by: &'static str,
    pub(super) unit: &'static str,
    pub(super) cells: Vec<Cell>,
    #[serde(skip)]
    pub(super) plot: Option<(String, Plot)>,
}

impl Table {
    pub(crate) fn new(title: impl ToString, by: &'static str, unit: &'static str) -> Self {
        Self { title: title.to_string(), by, unit, cells: Vec::new(), plot: None }
    }

    /// Has the table drawn too, in `EXPERIMENT-NAME.svg`.
    pub(crate) fn plot(self, name: impl ToString, kind: Plot) -> Self {
        Self { plot: Some((name.to_string(), kind)), ..self }
    }

    /// Adds this round's sample.
    pub(crate) fn add(&mut self, row: impl ToString, column: impl ToString, value: f64) {
        let (row, column) = (row.to_string(), column.to_string());
        match self.cells.iter_mut().find(|cell| cell.row == row && cell.column == column) {
            Some(cell) => cell.samples.0.push(value),
            None => self.cells.push(Cell { row, column, samples: Samples::one(value) }),
        }
    }

    pub(crate) fn get(&self, row: impl ToString, column: impl ToString) -> Result<&Samples> {
        let (row, column) = (row.to_string(), column.to_string());
        self.find(&row, &column).with_context(|| format!("{row:?}, {column:?} was not measured"))
    }

    /// One row against another, in a column.
    pub(crate) fn ratio(
        &self,
        ours: impl ToString,
        theirs: impl ToString,
        column: impl ToString,
    ) -> Result<Samples> {
        let column = column.to_string();
        Ok(self.get(ours, &column)?.over(self.get(theirs, &column)?))
    }

    pub(super) fn find(&self, row: &str, column: &str) -> Option<&Samples> {
        let cell = self.cells.iter().find(|cell| cell.row == row && cell.column == column);
        cell.map(|cell| &cell.samples)
    }

    pub(super) fn rows(&self) -> Vec<&str> {
        distinct(self.cells.iter().map(|cell| cell.row.as_str()))
    }

    pub(super) fn columns(&self) -> Vec<&str> {
        distinct(self.cells.iter().map(|cell| cell.column.as_str()))
    }

    pub(super) fn plot_file(&self, experiment: &str) -> Option<(String, Plot)> {
        self.plot.as_ref().map(|(name, kind)| (format!("{experiment}-{name}.svg"), *kind))
    }
}

fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    names.filter(|name| seen.insert(*name)).collect()
}
