//! `durable serve`

use std::env::VarError;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use clap::Args;
use durable::admin::{self, Admin};
use serde_json::json;
use tokio::net::TcpListener;

use crate::args::Database;
use crate::error::{Error, Exit, Result};
use crate::filter::Maybe;
use crate::output::Output;
use crate::text::{NOTABLE, plain, styled};

/// How long requests in flight may take once the command has been told to stop.
const GRACE: Duration = Duration::from_secs(5);

const SHORTEST_TOKEN: usize = 16;

#[derive(Args)]
#[command(after_help = "Callers need the token in DURABLE_TOKEN. Without that, one is generated and printed.")]
pub struct Serve {
    /// The IP address and port, or a port on loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = parse_address)]
    listen: SocketAddr,
    /// Refuse every request that would change something
    #[arg(long)]
    read_only: bool,
    /// The header in which a proxy in front names the operator
    #[arg(long, value_name = "HEADER", value_parser = parse_header)]
    operator_header: Option<String>,
}

fn parse_header(text: &str) -> std::result::Result<String, &'static str> {
    let is_a_name = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    is_a_name.then(|| text.to_owned()).ok_or("give the name of a header, such as X-Forwarded-User")
}

fn parse_address(text: &str) -> std::result::Result<SocketAddr, &'static str> {
    let on_loopback =
        text.strip_prefix("localhost:").unwrap_or(text).parse().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback.or(text.parse()).map_err(|_| "give a port, or an IP address and a port such as 127.0.0.1:8080")
}

impl Serve {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        // Not an option, since other users can read a process's arguments.
        let (token, generated) = match std::env::var("DURABLE_TOKEN") {
            Ok(token) => (token, false),
            Err(VarError::NotPresent) => (admin::generate_token(), true),
            Err(VarError::NotUnicode(_)) => return Err(Error::new(Exit::Usage, "DURABLE_TOKEN is not valid UTF-8")),
        };
        let engine = database.connect().await?;
        let admin = Admin::new(&engine).token(&token).maybe(&self.operator_header, Admin::operator_header);
        let admin = if self.read_only { admin.read_only() } else { admin };
        // Before anything listens or says that it does.
        let refused = |error| Error::new(Exit::Usage, format!("cannot use DURABLE_TOKEN: {error}"));
        drop(admin.clone().router().map_err(refused)?);

        let cannot_listen = |error| {
            Error::new(Exit::Failed, format!("cannot listen on {}: {error}; choose another with --listen", self.listen))
        };
        let listener = TcpListener::bind(self.listen).await.map_err(cannot_listen)?;
        let url = format!("http://{}/", listener.local_addr().map_err(cannot_listen)?);
        let stop =
            told_to_stop().map_err(|error| Error::new(Exit::Failed, format!("cannot catch signals: {error}")))?;
        let is_short = token.trim().len() < SHORTEST_TOKEN;
        let token = generated.then_some(token);
        out.either(&json!({"url": url, "token": token}), || {
            [format!("listening on {url}")]
                .into_iter()
                .chain(token.iter().map(|token| format!("token: {token}")))
                .map(plain)
        })?;
        if !self.listen.ip().is_loopback() {
            out.note(styled(NOTABLE, "warning: this is plain HTTP beyond loopback; put a proxy with TLS in front"))?;
        }
        if is_short {
            out.note(styled(
                NOTABLE,
                format!(
                    "warning: a token of under {SHORTEST_TOKEN} characters can be guessed; set a longer DURABLE_TOKEN"
                ),
            ))?;
        }
        out.flush()?;

        let stopped = async {
            stop.await;
            engine.shutdown().await;
            tokio::time::sleep(GRACE).await;
        };
        tokio::select! {
            served = admin.serve(listener) => Ok(served?),
            () = stopped => Ok(()),
        }
    }
}

#[cfg(unix)]
fn told_to_stop() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn told_to_stop() -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}
