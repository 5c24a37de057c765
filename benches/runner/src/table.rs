//! Samples in, Markdown out.

use crate::process::Subject;

pub fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let Some(last) = sorted.len().checked_sub(1) else { return f64::NAN };
    let at = last as f64 * share;
    let (below, above) = (sorted[at.floor() as usize], sorted[at.ceil() as usize]);
    below + (above - below) * at.fract()
}

pub fn median(samples: &[f64]) -> f64 {
    quantile(samples, 0.5)
}

/// A count, with its thousands marked.
pub fn count(count: u64) -> String {
    if count < 1000 { count.to_string() } else { format!("{},{:03}", self::count(count / 1000), count % 1000) }
}

/// A measurement, to about three digits. What was not measured is a dash.
pub fn number(value: f64) -> String {
    match value.abs() {
        size if !size.is_finite() => "–".into(),
        100.0.. if value > 0.0 => count(value.round() as u64),
        10.0.. => format!("{value:.1}"),
        0.1.. | 0.0 => format!("{value:.2}"),
        _ => format!("{value:.4}"),
    }
}

fn suffixed(value: f64, suffix: &str) -> String {
    number(value) + if value.is_finite() { suffix } else { "" }
}

/// Cells by row and column, both in order of first use. A cell shows the median of its samples.
pub struct Table {
    title: String,
    corner: &'static str,
    rows: Vec<String>,
    columns: Vec<String>,
    samples: Vec<(usize, usize, f64)>,
}

fn place(names: &mut Vec<String>, name: String) -> usize {
    names.iter().position(|known| *known == name).unwrap_or_else(|| {
        names.push(name);
        names.len() - 1
    })
}

impl Table {
    pub fn new(title: impl Into<String>, corner: &'static str) -> Self {
        Self { title: title.into(), corner, rows: Vec::new(), columns: Vec::new(), samples: Vec::new() }
    }

    pub fn add(&mut self, row: impl ToString, column: impl ToString, sample: f64) {
        let (row, column) = (place(&mut self.rows, row.to_string()), place(&mut self.columns, column.to_string()));
        self.samples.push((row, column, sample));
    }

    /// The median of a cell, or NaN if it is empty.
    pub fn get(&self, row: impl ToString, column: impl ToString) -> f64 {
        median(&self.cell(&row.to_string(), &column.to_string()))
    }

    fn cell(&self, row: &str, column: &str) -> Vec<f64> {
        let here = self.samples.iter().filter(|(r, c, _)| self.rows[*r] == row && self.columns[*c] == column);
        here.map(|(.., sample)| *sample).collect()
    }

    pub fn print(&self) {
        self.print_with(&[], |_| Vec::new());
    }

    /// For rates with a column per subject: adds how durable compares.
    pub fn print_comparison(&self) {
        self.print_with(&["Against the faster peer", "Share of bare SQL"], |row| {
            let ours = self.get(row, Subject::Durable);
            let peer = self.get(row, Subject::Dbos).max(self.get(row, Subject::Durare));
            vec![suffixed(ours / peer, "×"), suffixed(100.0 * ours / self.get(row, Subject::Bare), "%")]
        });
    }

    /// Adds the last column divided by the first.
    pub fn print_growth(&self) {
        let (Some(first), Some(last)) = (self.columns.first(), self.columns.last()) else { return };
        self.print_with(&["Ratio"], |row| vec![suffixed(self.get(row, last) / self.get(row, first), "×")]);
    }

    fn print_with(&self, headings: &[&str], derive: impl Fn(&str) -> Vec<String>) {
        let headings: Vec<_> = self.columns.iter().map(String::as_str).chain(headings.iter().copied()).collect();
        println!("\n### {}\n\n| {} | {} |", self.title, self.corner, headings.join(" | "));
        println!("|---|{}", "--:|".repeat(headings.len()));
        for row in &self.rows {
            let cells = self.columns.iter().map(|column| summary(&self.cell(row, column)));
            println!("| {row} | {} |", cells.chain(derive(row)).collect::<Vec<_>>().join(" | "));
        }
    }
}

/// The median, and half the range of the samples as a share of it.
fn summary(samples: &[f64]) -> String {
    let middle = median(samples);
    let spread = 50.0 * (quantile(samples, 1.0) - quantile(samples, 0.0)) / middle.abs();
    if samples.len() > 1 && spread.is_finite() { format!("{} ±{spread:.0}%", number(middle)) } else { number(middle) }
}

#[test]
fn a_cell_shows_its_median_and_spread() {
    assert_eq!(summary(&[12_000.0, 9_000.0, 10_000.0]), "10,000 ±15%");
    assert_eq!(summary(&[1.0, 2.0]), "1.50 ±33%");
    assert_eq!(summary(&[]), "–");
}
