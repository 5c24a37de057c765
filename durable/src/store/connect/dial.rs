//! Opens connections: each host in turn, each of its addresses, with and without TLS as `sslmode` says.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use deadpool_postgres::{Connect, Manager, ManagerConfig, RecyclingMethod};
use futures_util::future::BoxFuture;
use tokio::io::AsyncRead;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::task::JoinHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{AsyncMessage, Client, Config, NoTls, Notification, SimpleQueryMessage};

use super::error::describe;
use super::target::{Endpoint, Plan, Session};
use super::tls::Mode;
use super::{ConnectError, Target, passfile};

impl Target {
    /// For a pool. The `source` of its errors is the whole message of a [`ConnectError`].
    pub(crate) fn manager(&self) -> Manager {
        let config = ManagerConfig { recycling_method: RecyclingMethod::Fast };
        Manager::from_connect(self.0.config.clone(), self.clone(), config)
    }

    /// A connection of its own, with its notifications. The channel closes when the connection dies, and dropping the
    /// receiver closes the connection without waiting for the server.
    pub(crate) async fn listen(&self) -> Result<(Client, UnboundedReceiver<Notification>), ConnectError> {
        let (client, mut driver) = self.0.open().await?;
        let (sender, receiver) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    () = sender.closed() => break,
                    notification = driver.next() => match notification {
                        Some(notification) => drop(sender.send(notification)),
                        None => break,
                    },
                }
            }
        });
        Ok((client, receiver))
    }

    /// Logs in once, and out again.
    pub(crate) async fn check(&self) -> Result<(), ConnectError> {
        let (client, driver) = self.0.open().await?;
        drop(client);
        // Saying goodbye keeps a complaint out of the server's log.
        let _ = self.0.in_time(driver.run()).await;
        Ok(())
    }
}

impl Connect for Target {
    fn connect(&self, _: &Config) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), tokio_postgres::Error>> {
        Box::pin(async move {
            match self.0.open().await {
                Ok((client, driver)) => Ok((client, tokio::spawn(driver.run()))),
                Err(error) => Err(into_driver_error(error).await),
            }
        })
    }
}

type Messages = dyn FnMut(&mut Context<'_>) -> Poll<Option<Result<AsyncMessage, tokio_postgres::Error>>> + Send;

/// The half of a connection that does the I/O, whatever its kind of stream.
struct Driver(Box<Messages>);

impl Driver {
    /// Serves the client until a notification comes, or `None` when the connection ends.
    async fn next(&mut self) -> Option<Notification> {
        loop {
            match poll_fn(&mut self.0).await? {
                Ok(AsyncMessage::Notification(notification)) => return Some(notification),
                Ok(_) => {}
                Err(error) => {
                    tracing::debug!(cause = describe(&error), "a Postgres connection ended");
                    return None;
                }
            }
        }
    }

    async fn run(mut self) {
        while self.next().await.is_some() {}
    }
}

impl Plan {
    async fn open(&self) -> Result<(Client, Driver), ConnectError> {
        let config = self.with_password().await?;
        let mut endpoints: Vec<_> = self.endpoints.iter().collect();
        if self.shuffle {
            fastrand::shuffle(&mut endpoints);
        }
        self.silences.sort(&mut endpoints);
        let rounds = match self.wanted {
            Session::PreferStandby => &[Session::Standby, Session::Any][..],
            _ => std::slice::from_ref(&self.wanted),
        };
        let mut failures = Vec::new();
        for &wanted in rounds {
            failures.clear();
            for endpoint in &endpoints {
                match self.silences.watch(endpoint, self.open_endpoint(config.clone(), endpoint, wanted)).await {
                    Ok(opened) => return Ok(opened),
                    Err(cause) => failures.push(format!("at {endpoint}: {cause}")),
                }
            }
        }
        Err(ConnectError::failed(failures.join("; nor ")))
    }

    async fn with_password(&self) -> Result<Config, ConnectError> {
        let mut config = self.config.clone();
        if let Some(provider) = &self.provider {
            let failed =
                |why| ConnectError::failed(format!("without a password, since the password provider failed: {why}"));
            config.password(self.in_time(provider.ask()).await.flatten().map_err(failed)?);
        }
        Ok(config)
    }

    async fn open_endpoint(
        &self,
        mut config: Config,
        endpoint: &Endpoint,
        wanted: Session,
    ) -> Result<(Client, Driver), String> {
        config.host(&endpoint.host).port(endpoint.port);
        if let (None, Some(path)) = (config.get_password(), &self.passfile) {
            // Which folder libpq takes for `localhost` depends on its build.
            let hosts = std::iter::once(&*endpoint.host).chain(endpoint.is_socket().then_some("localhost"));
            let (database, user) = (config.get_dbname().unwrap_or_default(), config.get_user().unwrap_or_default());
            if let Some(password) = passfile::lookup_any(path, hosts, [&endpoint.port.to_string(), database, user]) {
                config.password(password);
            }
        }
        if endpoint.is_socket() {
            return self.in_time(self.log_in(config, Mode::Disable, wanted)).await?;
        }
        let mut causes = Vec::new();
        for address in self.addresses(endpoint).await? {
            let mut config = config.clone();
            config.hostaddr(address.ip());
            let attempt = async { self.in_time(self.log_in(config, self.tls.mode, wanted)).await? };
            match self.silences.watch(address, attempt).await {
                Ok(opened) => return Ok(opened),
                Err(cause) => causes.push(cause),
            }
        }
        causes.dedup();
        Err(causes.join("; at its next address: "))
    }

    async fn addresses(&self, endpoint: &Endpoint) -> Result<Vec<SocketAddr>, String> {
        if let Some(address) = endpoint.address {
            return Ok(vec![SocketAddr::new(address, endpoint.port)]);
        }
        let found = self.in_time(tokio::net::lookup_host((endpoint.host.as_str(), endpoint.port))).await?;
        let mut addresses: Vec<_> = found.map_err(|error| error.to_string())?.collect();
        if self.shuffle {
            fastrand::shuffle(&mut addresses);
        }
        self.silences.sort(&mut addresses);
        Ok(addresses)
    }

    async fn log_in(&self, mut config: Config, mode: Mode, wanted: Session) -> Result<(Client, Driver), String> {
        let attempts: &[SslMode] = match mode {
            Mode::Disable => &[SslMode::Disable],
            Mode::Allow => &[SslMode::Disable, SslMode::Require],
            Mode::Prefer => &[SslMode::Prefer, SslMode::Disable],
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => &[SslMode::Require],
        };
        let mut failure = String::new();
        for &attempt in attempts {
            config.ssl_mode(attempt);
            let opened = if attempt == SslMode::Disable {
                let opened = config.connect(NoTls).await;
                opened.map(|(client, mut connection)| (client, Driver(Box::new(move |cx| connection.poll_message(cx)))))
            } else {
                let opened = config.ssl_negotiation(self.tls.negotiation).connect(self.tls.connector()?).await;
                opened.map(|(client, mut connection)| (client, Driver(Box::new(move |cx| connection.poll_message(cx)))))
            };
            match opened {
                Ok((client, mut driver)) => {
                    check_session(&client, &mut driver, wanted).await?;
                    return Ok((client, driver));
                }
                // A server that is full or starting has no quarrel with TLS, and that is no reason to go without.
                Err(error) if is_busy(&error) => return Err(describe(&error)),
                Err(error) if failure.is_empty() => failure = describe(&error),
                Err(error) if describe(&error) == failure => {}
                Err(error) => {
                    let how = if attempt == SslMode::Disable { "without" } else { "with" };
                    failure = format!("{failure}; then {how} TLS: {}", describe(&error));
                }
            }
        }
        Err(failure)
    }

    async fn in_time<T>(&self, work: impl Future<Output = T>) -> Result<T, String> {
        let Some(limit) = self.timeout else { return Ok(work.await) };
        tokio::time::timeout(limit, work).await.map_err(|_| format!("no answer within {limit:?} (connect_timeout)"))
    }
}

fn is_busy(error: &tokio_postgres::Error) -> bool {
    matches!(error.code(), Some(&SqlState::CANNOT_CONNECT_NOW | &SqlState::TOO_MANY_CONNECTIONS))
}

async fn check_session(client: &Client, driver: &mut Driver, wanted: Session) -> Result<(), String> {
    const READ_ONLY: &str = "SHOW transaction_read_only";
    const STANDBY: &str = "SELECT pg_catalog.pg_is_in_recovery()";
    let (question, answer, otherwise) = match wanted {
        Session::Any | Session::PreferStandby => return Ok(()),
        Session::ReadWrite => (READ_ONLY, "off", "the session is read-only"),
        Session::ReadOnly => (READ_ONLY, "on", "the session is not read-only"),
        Session::Primary => (STANDBY, "f", "the server is a standby"),
        Session::Standby => (STANDBY, "t", "the server is not a standby"),
    };
    let reply = tokio::select! {
        reply = client.simple_query(question) => reply.map_err(|error| describe(&error))?,
        _ = driver.next() => return Err("the server closed the connection".to_owned()),
    };
    if reply
        .iter()
        .any(|message| matches!(message, SimpleQueryMessage::Row(row) if row.try_get(0).ok() == Some(Some(answer))))
    {
        Ok(())
    } else {
        Err(format!("{otherwise} (target_session_attrs)"))
    }
}

/// The pool takes only the driver's error type, which has no constructor. A handshake over a stream that fails with
/// our error yields one, with ours as its source.
async fn into_driver_error(error: ConnectError) -> tokio_postgres::Error {
    struct Failing(String);

    impl AsyncRead for Failing {
        fn poll_read(
            self: Pin<&mut Self>,
            _: &mut Context<'_>,
            _: &mut tokio::io::ReadBuf<'_>,
        ) -> Poll<io::Result<()>> {
            Poll::Ready(Err(io::Error::new(io::ErrorKind::NotConnected, self.0.clone())))
        }
    }

    let stream = tokio::io::join(Failing(error.to_string()), tokio::io::sink());
    match Config::new().user("none").connect_raw(stream, NoTls).await {
        Err(error) => error,
        Ok(_) => unreachable!("a handshake cannot succeed when every read fails"),
    }
}
