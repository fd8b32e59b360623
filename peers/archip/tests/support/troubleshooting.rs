//! Looks the problems of `archip status` up in `docs/troubleshooting.md`.
//!
//! The page gives each problem as a line of a `text` block, with capitals for the parts that vary.
//! The part called `REASON` must be the first cell of a row in one of the page's tables.

const PAGE: &str = include_str!("../../../../docs/troubleshooting.md");

/// Whether the page has an entry for `problem`.
pub(crate) fn explains(problem: &str) -> bool {
    let blocks = PAGE.split("```text\n").skip(1).filter_map(|rest| rest.split("```").next());
    blocks.flat_map(str::lines).any(|line| match line.contains("REASON") {
        true => reasons().any(|reason| fits(&line.replace("REASON", reason), problem)),
        false => fits(line, problem),
    })
}

fn reasons() -> impl Iterator<Item = &'static str> {
    PAGE.lines().filter_map(|row| row.strip_prefix("| ")?.split(" | ").next())
}

/// Whether `text` is `template`, with anything in place of each run of capitals.
fn fits(template: &str, text: &str) -> bool {
    let is_capital = |letter: char| letter.is_ascii_uppercase();
    let Some(start) = template.find(is_capital) else { return template == text };
    let (literal, placeholder_on) = template.split_at(start);
    let rest = placeholder_on.trim_start_matches(is_capital);
    // A table's cell that begins a sentence is no reason.
    let is_placeholder = !rest.starts_with(char::is_alphabetic);
    let Some(text) = text.strip_prefix(literal).filter(|_| is_placeholder) else { return false };
    (1..=text.len()).filter_map(|end| text.get(end..)).any(|tail| fits(rest, tail))
}
