//! A table as an SVG picture: medians, with a whisker from the lowest sample to the highest.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::samples::brief;
use super::{Plot, Samples, Table};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: u32 = 900;
const FONT: (&str, u32) = ("sans-serif", 16);
const LEGEND_COLUMNS: usize = 3;
const LINE_HEIGHT: u32 = 22;
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
];

fn colour(series: usize) -> RGBColor {
    COLOURS[series % COLOURS.len()]
}

pub(super) fn draw(table: &Table, kind: Plot) -> Result<String> {
    let (rows, columns) = (table.rows().len() as u32, table.columns().len() as u32);
    let head = 44 + LINE_HEIGHT * columns.div_ceil(LEGEND_COLUMNS as u32);
    let body = if kind == Plot::Bars { 70 + rows * (16 + 17 * columns) } else { 380 };
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (WIDTH, head + body)).into_drawing_area();
        page.fill(&WHITE)?;
        let (top, below) = page.split_vertically(head);
        heading(&top, table)?;
        match kind {
            Plot::Bars => bars(&below, table)?,
            _ => lines(&below, table, kind != Plot::Lines)?,
        }
        page.present()?;
    }
    Ok(svg)
}

/// The legend stands above the axes, where it can cover no data.
fn heading(area: &Area<'_>, table: &Table) -> Result<()> {
    area.draw(&Text::new(table.title.as_str(), (20, 12), (FONT.0, 21)))?;
    let corner = TextStyle::from((FONT.0, 14)).pos(Pos::new(HPos::Right, VPos::Top));
    area.draw(&Text::new("medians; whiskers span the rounds", (WIDTH as i32 - 30, 16), corner))?;
    for (series, name) in table.columns().into_iter().enumerate() {
        let x = 20 + (series % LEGEND_COLUMNS) as i32 * 290;
        let y = 44 + (series / LEGEND_COLUMNS) as i32 * LINE_HEIGHT as i32;
        area.draw(&Rectangle::new([(x, y), (x + 18, y + 11)], colour(series).filled()))?;
        area.draw(&Text::new(name, (x + 26, y), FONT))?;
    }
    Ok(())
}

/// The cells of a column, each with the number of its row.
fn series<'a>(table: &'a Table, column: &str) -> Vec<(f64, &'a Samples)> {
    let rows = table.rows().into_iter().enumerate();
    rows.filter_map(|(at, row)| Some((at as f64, table.find(row, column)?))).collect()
}

/// Finite, since plotters would look for the ticks of an infinite axis for ever.
fn highest(table: &Table) -> f64 {
    let maxima = table.cells.iter().map(|cell| cell.samples.max());
    maxima.filter(|max| max.is_finite()).fold(f64::MIN_POSITIVE, f64::max)
}

/// Rows stand at whole numbers.
fn row_label(rows: &[&str], at: f64) -> String {
    let row = rows.get(at.round() as usize).filter(|_| (at - at.round()).abs() < 0.01);
    row.copied().unwrap_or_default().to_owned()
}

fn tick(value: f64) -> String {
    let text = brief(value);
    let (number, suffix) = text.split_at(text.trim_end_matches(['k', 'M']).len());
    let trimmed = number.contains('.').then(|| number.trim_end_matches('0').trim_end_matches('.'));
    format!("{}{suffix}", trimmed.unwrap_or(number))
}

fn bars(area: &Area<'_>, table: &Table) -> Result<()> {
    let (rows, columns) = (table.rows(), table.columns());
    let longest = rows.iter().map(|row| row.chars().count() as u32).max().unwrap_or(0);
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_right(30)
        .x_label_area_size(50)
        .y_label_area_size(30 + 8 * longest)
        .build_cartesian_2d(0.0..highest(table) * 1.1, 0.5 - rows.len() as f64..0.5)?;
    chart
        .configure_mesh()
        .disable_y_mesh()
        .max_light_lines(0)
        .y_labels(rows.len())
        .y_label_formatter(&|at| row_label(&rows, -at))
        .x_label_formatter(&|value| tick(*value))
        .x_desc(table.unit)
        .label_style(FONT)
        .draw()?;
    let thickness = 0.8 / columns.len() as f64;
    let beside = TextStyle::from((FONT.0, 14)).pos(Pos::new(HPos::Left, VPos::Center));
    let plot = chart.plotting_area();
    for (number, column) in columns.iter().enumerate() {
        for (row, samples) in series(table, column) {
            let top = 0.4 - row - number as f64 * thickness;
            let (median, middle) = (samples.median(), top - thickness / 2.0);
            let corners = [(0.0, top), (median, top - thickness)];
            plot.draw(&Rectangle::new(corners, colour(number).filled()))?;
            plot.draw(&PathElement::new(
                [(samples.min(), middle), (samples.max(), middle)],
                BLACK,
            ))?;
            let figure = Text::new(brief(median), (6, 0), beside.clone());
            plot.draw(&(EmptyElement::at((samples.max(), middle)) + figure))?;
        }
    }
    Ok(())
}

fn lines(area: &Area<'_>, table: &Table, is_log: bool) -> Result<()> {
    let (rows, mut unit, mut range) =
        (table.rows(), table.unit.to_owned(), 0.0..highest(table) * 1.08);
    let mut ticks = 8;
    if is_log {
        let samples = table.cells.iter().flat_map(|cell| &cell.samples.0);
        let lowest = samples.copied().filter(|&value| value > 0.0).fold(highest(table), f64::min);
        range = lowest.log10().floor()..highest(table).log10().floor() + 1.0;
        ticks = (range.end - range.start) as usize + 1;
        unit += " (logarithmic)";
    }
    // On a logarithmic axis, a zero is drawn at the bottom.
    let floor = range.start;
    let height = |value: f64| if is_log { value.log10().max(floor) } else { value };
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_right(30)
        .x_label_area_size(50)
        .y_label_area_size(75)
        .build_cartesian_2d(-0.4..rows.len() as f64 - 0.6, range)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .x_labels(rows.len())
        .x_label_formatter(&|at| row_label(&rows, *at))
        .y_labels(ticks)
        .y_label_formatter(&|at| tick(if is_log { 10f64.powf(*at) } else { *at }))
        .x_desc(table.by)
        .y_desc(unit)
        .label_style(FONT)
        .draw()?;
    let plot = chart.plotting_area();
    for (number, column) in table.columns().into_iter().enumerate() {
        let (points, colour) = (series(table, column), colour(number));
        let medians = points.iter().map(|(row, samples)| (*row, height(samples.median())));
        plot.draw(&PathElement::new(Vec::from_iter(medians), colour.stroke_width(2)))?;
        for (row, samples) in points {
            let [low, median, high] =
                [samples.min(), samples.median(), samples.max()].map(|value| (row, height(value)));
            plot.draw(&PathElement::new([low, high], colour))?;
            plot.draw(&Circle::new(median, 3, colour.filled()))?;
        }
    }
    Ok(())
}
