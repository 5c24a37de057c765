//! `durable send` and `emit`

use clap::Args;
use serde_json::json;

use crate::args::Database;
use crate::error::Result;
use crate::input;
use crate::output::Output;
use crate::text::{NOTABLE, plain, styled};

#[derive(Args)]
pub struct Send {
    /// The run's id
    id: String,
    /// The topic that the run receives on
    topic: String,
    /// JSON, @FILE or -
    #[arg(allow_negative_numbers = true)]
    message: String,
    /// Do nothing if the run has had a message with this key
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
}

#[derive(Args)]
pub struct Emit {
    /// The event's name
    name: String,
    /// Its correlation key
    key: String,
    /// JSON, @FILE or -
    #[arg(default_value = "null", allow_negative_numbers = true)]
    payload: String,
}

impl Send {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let Self { id, topic, message, idempotency_key } = self;
        let message = input::json("the message", &message)?;
        let engine = database.connect().await?;
        let warning = durable::__private::why_unread(engine.status(&id).await?);
        match idempotency_key {
            Some(key) => engine.send_once(&id, &topic, &message, &key).await?,
            None => engine.send(&id, &topic, &message).await?,
        }
        let mut sent = json!({"id": id, "topic": topic});
        warning.iter().for_each(|warning| sent["warning"] = warning.as_str().into());
        out.either(&sent, || [plain(format!("sent to {id} on {topic}"))])?;
        warning.map_or(Ok(()), |warning| out.note(styled(NOTABLE, format!("warning: {warning}"))))
    }
}

impl Emit {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let Self { name, key, payload } = self;
        let payload = input::json("the payload", &payload)?;
        database.connect().await?.emit(&name, &key, &payload).await?;
        out.either(&json!({"name": name, "key": key}), || [plain(format!("emitted {name} for {key}"))])
    }
}
