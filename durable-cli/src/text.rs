//! Lines and tables for a terminal. Text gets into a [`Line`] only by being escaped.

use std::fmt::{Display, Write};

use anstyle::{AnsiColor, Style};
use durable::Status;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

pub const DIM: Style = Style::new().dimmed();
pub const BOLD: Style = Style::new().bold();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const BAD: Style = AnsiColor::Red.on_default();
pub const NOTABLE: Style = AnsiColor::Yellow.on_default();

/// Whether a terminal would obey `character`, or reorder or break the line at it.
pub fn is_active(character: char) -> bool {
    character.is_control() || durable::__private::reorders_text(character)
}

/// Writes active characters as JSON does, so that escaped JSON is still the same JSON.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\n' => escaped.push_str("\\n"),
            '\t' => escaped.push_str("\\t"),
            _ if is_active(character) => drop(write!(escaped, "\\u{:04x}", u32::from(character))),
            _ => escaped.push(character),
        }
    }
    escaped
}

/// At most `columns` wide.
pub fn clip(text: impl Display, columns: usize) -> String {
    let (text, mut used) = (text.to_string(), 0);
    let overflows = |&(_, character): &(usize, char)| {
        used += character.width().unwrap_or(1).max(1);
        used > columns
    };
    let end = text.char_indices().find(overflows).map(|(end, _)| end);
    end.map_or_else(|| text.clone(), |end| format!("{}…", &text[..end]))
}

#[derive(Clone, Default)]
pub struct Line(Vec<(Style, String)>);

pub fn plain(text: impl Display) -> Line {
    styled(Style::new(), text)
}

pub fn styled(style: Style, text: impl Display) -> Line {
    Line(vec![(style, escape(&text.to_string()))])
}

pub fn status(status: Status) -> Line {
    let style = match status {
        Status::Success => GOOD,
        Status::Paused | Status::Cancelled => NOTABLE,
        _ if status.is_finished() => BAD,
        _ => Style::new(),
    };
    styled(style, status)
}

impl Line {
    pub fn then(mut self, more: Line) -> Self {
        self.0.extend(more.0);
        self
    }

    fn width(&self) -> usize {
        self.0.iter().map(|(_, text)| text.width()).sum()
    }

    pub fn render(&self, colour: bool) -> String {
        let part =
            |(style, text): &(Style, String)| if colour { format!("{style}{text}{style:#}") } else { text.clone() };
        self.0.iter().map(part).collect::<String>().trim_end().to_owned()
    }
}

pub fn heading(titles: &[&str]) -> Vec<Line> {
    titles.iter().map(|title| styled(BOLD, title)).collect()
}

/// Lines up the cells of `rows` in columns.
pub fn table(rows: Vec<Vec<Line>>) -> Vec<Line> {
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        widths.iter_mut().zip(row).for_each(|(width, cell)| *width = cell.width().max(*width));
    }
    let join = |row: Vec<Line>| {
        let (mut line, mut gap) = (Line::default(), 0);
        for (cell, width) in row.into_iter().zip(&widths) {
            line = line.then(plain(" ".repeat(gap)));
            gap = width - cell.width() + 2;
            line = line.then(cell);
        }
        line
    };
    rows.into_iter().map(join).collect()
}
