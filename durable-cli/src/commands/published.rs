//! `durable published` and `follow`

use clap::Args;
use durable::{ErrorKind, Publication, StreamEvent};
use futures_util::StreamExt;
use serde_json::value::RawValue;

use crate::args::Database;
use crate::error::{Error, Exit, Result};
use crate::output::Output;
use crate::text::{DIM, Line, NOTABLE, clip, heading, plain, styled, table};
use crate::time::local;

#[derive(Args)]
pub struct Published {
    /// The run's id
    id: String,
    /// The name of the value to print whole
    name: Option<String>,
}

#[derive(Args)]
pub struct Follow {
    /// The run's id
    id: String,
    /// The stream's name
    name: String,
    /// The index of the first item
    #[arg(long, default_value_t = 0, value_name = "INDEX")]
    from: u64,
}

impl Published {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let (Self { id, name }, engine) = (self, database.connect().await?);
        let Some(name) = name else {
            let all = engine.publications(&id).await?;
            return out.either(&all, || rows(&all, 80));
        };
        let none = || Error::new(Exit::NotFound, format!("{id:?} has published no value as {name:?}"));
        let value: Box<RawValue> = engine.published(&id, &name).await?.ok_or_else(none)?;
        out.either(&value, || [plain(&value)])
    }
}

pub fn rows(all: &[Publication], columns: usize) -> Vec<Line> {
    let row = |one: &Publication| {
        let value = match (&one.value, one.value_size) {
            (Some(value), _) => plain(clip(value, columns)),
            (None, size) => size.map(|size| styled(DIM, format!("{size} bytes"))).unwrap_or_default(),
        };
        let items = Some(one.items).filter(|&items| items > 0).map(plain).unwrap_or_default();
        vec![plain(&one.name), plain(local(one.changed_at)), items, value]
    };
    let heading = (!all.is_empty()).then(|| heading(&["NAME", "CHANGED", "ITEMS", "VALUE"]));
    table(heading.into_iter().chain(all.iter().map(row)).collect())
}

impl Follow {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let engine = database.connect().await?;
        let (mut events, mut unreadable) = (engine.follow_events::<Box<RawValue>>(&self.id, &self.name, self.from), 0);
        while !out.is_closed()
            && let Some(event) = events.next().await
        {
            match event {
                Ok(event) => out.either(&event, || [line(&event)])?,
                Err(error) if error.kind() == ErrorKind::Decode => {
                    unreadable += 1;
                    out.complain(&error.into());
                }
                Err(error) => return Err(error.into()),
            }
            out.flush()?;
        }
        if unreadable == 0 {
            Ok(())
        } else {
            Err(Error::new(Exit::Failed, format!("{unreadable} items could not be read as JSON")))
        }
    }
}

fn line(event: &StreamEvent<Box<RawValue>>) -> Line {
    match event {
        StreamEvent::Item { index, value } => styled(DIM, format!("{index} ")).then(plain(value)),
        StreamEvent::Restart { step, void, .. } => {
            let void: Vec<String> = void.iter().map(|range| format!("{} to {}", range.start, range.end - 1)).collect();
            styled(NOTABLE, format!("{step} starts over; void: {}", void.join(", ")))
        }
        other => plain(format!("{other:?}")),
    }
}
