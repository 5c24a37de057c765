//! Results on standard output; errors, notes and progress on standard error.

use std::io::{self, BufWriter, IsTerminal, Stdout, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::error::{Error, Exit, Result};
use crate::text::{self, BAD, Line, plain, styled};

pub struct Output {
    pub json: bool,
    colour: bool,
    stdout: BufWriter<Stdout>,
    closed: bool,
}

fn has_colour(stream: impl IsTerminal) -> bool {
    let variable = |name| std::env::var_os(name).unwrap_or_default();
    stream.is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb"
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, colour: has_colour(io::stdout()), stdout: BufWriter::new(io::stdout()), closed: false }
    }

    /// Whether the reader has gone, as `head` does. That is no error: the rest is dropped, and the exit code stands.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Prints `value` for a script, or else `lines` for a person.
    pub fn either<L: IntoIterator<Item = Line>>(
        &mut self,
        value: &impl Serialize,
        lines: impl FnOnce() -> L,
    ) -> Result {
        if self.json {
            return self.json_line(value);
        }
        lines().into_iter().try_for_each(|line| self.verbatim(&(line.render(self.colour) + "\n")))
    }

    /// Prints `items` as `{name: items}` for a script, or else as a table with these `titles`.
    pub fn list<T: Serialize>(
        &mut self,
        name: &str,
        items: &[T],
        titles: &[&str],
        row: impl Fn(&T) -> Vec<Line>,
    ) -> Result {
        let titles = items.first().map(|_| text::heading(titles));
        self.either(&serde_json::json!({name: items}), || {
            text::table(titles.into_iter().chain(items.iter().map(row)).collect())
        })?;
        if items.is_empty() { self.note(styled(text::DIM, "there are none")) } else { Ok(()) }
    }

    pub fn json_line(&mut self, value: &impl Serialize) -> Result {
        let json = serde_json::to_string(value).map_err(|error| Error::new(Exit::Failed, error))?;
        self.verbatim(&(text::escape(&json) + "\n"))
    }

    /// For the command's own text only.
    pub fn verbatim(&mut self, text: &str) -> Result {
        self.attempt(|stdout| stdout.write_all(text.as_bytes()))
    }

    pub fn flush(&mut self) -> Result {
        self.attempt(Write::flush)
    }

    fn attempt(&mut self, write: impl FnOnce(&mut BufWriter<Stdout>) -> io::Result<()>) -> Result {
        match if self.closed { Ok(()) } else { write(&mut self.stdout) } {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.closed = true,
            Err(error) => return Err(Error::new(Exit::Failed, format!("cannot write the output: {error}"))),
            Ok(()) => {}
        }
        Ok(())
    }

    /// An aside for a person, which comes after all that was printed.
    pub fn note(&mut self, line: Line) -> Result {
        self.flush()?;
        if !self.json {
            to_stderr(&line);
        }
        Ok(())
    }

    /// Says `lines` and then asks `question`, even under `--json`.
    pub fn prompt(&mut self, lines: Vec<Line>, question: Line) -> Result {
        self.flush()?;
        lines.iter().for_each(to_stderr);
        let _ = write!(io::stderr(), "{} ", question.render(has_colour(io::stderr())));
        Ok(())
    }

    pub fn complain(&self, error: &Error) {
        to_stderr(&if self.json {
            plain(serde_json::json!({"error": error.message, "exit_code": error.exit as u8}))
        } else {
            styled(BAD, "error: ").then(plain(&error.message))
        });
    }
}

fn to_stderr(line: &Line) {
    let _ = writeln!(io::stderr(), "{}", line.render(has_colour(io::stderr())));
}

/// A spinner, shown only on a terminal and cleared when dropped. `template` may use `{human_pos}` for a count.
pub fn progress(template: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{spinner}} {template} ({{elapsed}})"));
    let spinner = ProgressBar::new_spinner()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()))
        .with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(120));
    spinner
}

static QUIET: AtomicBool = AtomicBool::new(false);

/// For when the work is done: the engine takes connections that end with the process for an outage.
pub fn hide_warnings() {
    QUIET.store(true, Ordering::Relaxed);
}

/// Lets the engine say why a command is waiting, such as a database outage.
pub fn show_warnings() {
    struct Escaped;
    impl Write for Escaped {
        fn write(&mut self, event: &[u8]) -> io::Result<usize> {
            if !QUIET.load(Ordering::Relaxed) {
                to_stderr(&plain(String::from_utf8_lossy(event).trim()));
            }
            Ok(event.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let log = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_target(false);
    log.with_ansi(false).with_writer(|| Escaped).init();
}
