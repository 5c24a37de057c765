use durable::{Result, step, workflow, workflows};

#[step(retries = 3)]
async fn unknown_step_option() {}

#[workflow(max_attempts = 3)]
async fn unknown_workflow_option() -> Result<()> { Ok(()) }

struct Mailer;

#[workflows(class = "Post")]
impl Mailer {}

#[step(timeout = "soon", max_attempts = 0, codec = "xml")]
async fn bad_values() {}

#[workflow(timeout = 30, expiry = "0s", resumable = "no")]
async fn more_bad_values() -> Result<()> { Ok(()) }

#[step(timeout = "1s", timeout = "200y")]
async fn twice() {}

#[step(timeout = "200y")]
async fn too_long() {}

#[step(max_attempts = 2, backoff(initial = "1m", max = "1s", factor = 0.5, jitter = 20, cap = "1h"))]
async fn bad_backoff() {}

#[step(backoff = "1s")]
async fn backoff_without_attempts() {}

#[step(max_attempts = 2, retry_if = "is_transient")]
async fn quoted_path() {}

#[step(skip(pasword))]
async fn skips_a_stranger(_password: &str) {}

#[step(transaction(isolation = "snapshot"))]
async fn bad_isolation(_tx: &durable::Transaction<'_>) {}

#[step(name = "")]
async fn empty_name() {}

#[step(name = "line\nbreak")]
async fn control_character() {}

#[workflow(name = "billing::charge", strict)]
async fn path_as_name() -> Result<()> { Ok(()) }

#[workflow(cron = "61 * * * *", timezone = "Paris")]
async fn bad_minute() -> Result<()> { Ok(()) }

#[workflow(cron = "0 0 9 * * * 2030", timezone = "Mars/Olympus")]
async fn seven_fields() -> Result<()> { Ok(()) }

#[workflow(cron = "0 0 30 2 *", catch_up = 3, overlap = "queue")]
async fn never_due(_day: u8) -> Result<()> { Ok(()) }

#[workflow(timezone = "UTC")]
async fn zone_without_schedule() -> Result<()> { Ok(()) }

// Callers of a function with a bad option get no errors of their own.
fn main() {
    let _ = unknown_workflow_option().id("run");
}
