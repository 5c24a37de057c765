//! A connection string, checked and with its defaults filled in.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::ChannelBinding;

use super::settings::Settings;
use super::silence::Silences;
use super::tls::Tls;
use super::{ConnectError, PasswordProvider, syntax};

const CONNECT_TIMEOUT_SECONDS: i64 = 10;
// Together these notice a dead peer in 25 seconds, whether the connection is idle or sending.
const KEEPALIVE_IDLE_SECONDS: i64 = 10;
const KEEPALIVE_INTERVAL_SECONDS: i64 = 5;
const KEEPALIVE_COUNT: u32 = 3;
const TCP_USER_TIMEOUT_MILLIS: i64 = 25_000;

/// Where the database is and how to log in. `Debug` hides the password.
#[derive(Clone, Debug)]
pub(crate) struct Target(pub(super) Arc<Plan>);

#[derive(Debug)]
pub(super) struct Plan {
    /// What all endpoints share. Its `Debug` redacts the password.
    pub config: Config,
    pub endpoints: Vec<Endpoint>,
    pub shuffle: bool,
    pub wanted: Session,
    /// For one address, from the first packet to the end of the login.
    pub timeout: Option<Duration>,
    pub tls: Tls,
    pub passfile: Option<PathBuf>,
    pub provider: Option<PasswordProvider>,
    pub silences: Silences,
    pooler: bool,
}

#[derive(Debug)]
pub(super) struct Endpoint {
    /// A name, an address, or the folder of a socket.
    pub host: String,
    /// From `hostaddr`: where to connect, leaving `host` as the name on the certificate.
    pub address: Option<IpAddr>,
    pub port: u16,
}

/// `target_session_attrs`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Session {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

impl Target {
    /// Reads a URL or a `key=value` string. What it leaves out comes from the `PG*` variables.
    pub(crate) fn parse(text: &str) -> Result<Self, ConnectError> {
        Self::parse_with(text, |name| std::env::var(name).ok())
    }

    pub(super) fn parse_with(text: &str, env: impl Fn(&str) -> Option<String>) -> Result<Self, ConnectError> {
        let settings = Settings::new(syntax::split(text)?, env)?;
        // There is no GSSAPI here, so only the values that can do without it are accepted.
        settings.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
        let sessions = [
            ("any", Session::Any),
            ("read-write", Session::ReadWrite),
            ("read-only", Session::ReadOnly),
            ("primary", Session::Primary),
            ("standby", Session::Standby),
            ("prefer-standby", Session::PreferStandby),
        ];
        Ok(Self(Arc::new(Plan {
            config: config(&settings)?,
            endpoints: endpoints(&settings)?,
            shuffle: settings.choice("load_balance_hosts", &[("disable", false), ("random", true)])?.unwrap_or(false),
            wanted: settings.choice("target_session_attrs", &sessions)?.unwrap_or(Session::Any),
            timeout: positive(&settings, "connect_timeout", CONNECT_TIMEOUT_SECONDS)?.map(Duration::from_secs),
            tls: Tls::new(&settings)?,
            passfile: settings.file("passfile", ".pgpass"),
            provider: None,
            silences: Silences::default(),
            pooler: settings.flag("pgbouncer")?.unwrap_or(false),
        })))
    }

    /// It must not have been cloned yet.
    pub(crate) fn with_provider(mut self, provider: Option<PasswordProvider>) -> Self {
        Arc::get_mut(&mut self.0).expect("it has just been parsed").provider = provider;
        self
    }

    /// Whether the string said `pgbouncer=true`.
    pub(crate) fn pooler(&self) -> bool {
        self.0.pooler
    }
}

fn config(settings: &Settings) -> Result<Config, ConnectError> {
    let user = match settings.text("user") {
        Some(user) => user.to_owned(),
        None => whoami::username().map_err(|_| ConnectError::invalid("it names no user; add one, or set PGUSER"))?,
    };
    let name = settings.text("application_name").or(settings.text("fallback_application_name"));
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];

    let mut config = Config::new();
    config
        .dbname(settings.text("dbname").unwrap_or(&user))
        .user(user)
        .application_name(name.unwrap_or("durable"))
        .channel_binding(settings.choice("channel_binding", &bindings)?.unwrap_or(ChannelBinding::Prefer))
        .keepalives(settings.flag("keepalives")?.unwrap_or(true));
    if let Some(password) = settings.text("password") {
        config.password(password);
    }
    if let Some(options) = settings.text("options") {
        config.options(options);
    }
    if let Some(seconds) = positive(settings, "keepalives_idle", KEEPALIVE_IDLE_SECONDS)? {
        config.keepalives_idle(Duration::from_secs(seconds));
    }
    if let Some(seconds) = positive(settings, "keepalives_interval", KEEPALIVE_INTERVAL_SECONDS)? {
        config.keepalives_interval(Duration::from_secs(seconds));
    }
    if let count @ 1.. = settings.number("keepalives_count")?.unwrap_or(KEEPALIVE_COUNT) {
        config.keepalives_retries(count);
    }
    if let Some(millis) = positive(settings, "tcp_user_timeout", TCP_USER_TIMEOUT_MILLIS)? {
        config.tcp_user_timeout(Duration::from_millis(millis));
    }
    Ok(config)
}

/// As in libpq, zero or less leaves the matter to the operating system.
fn positive(settings: &Settings, key: &str, default: i64) -> Result<Option<u64>, ConnectError> {
    Ok(u64::try_from(settings.number(key)?.unwrap_or(default)).ok().filter(|&number| number > 0))
}

fn endpoints(settings: &Settings) -> Result<Vec<Endpoint>, ConnectError> {
    let (hosts, addresses, ports) = (settings.list("host"), settings.list("hostaddr"), settings.list("port"));
    let count = hosts.len().max(addresses.len()).max(1);
    if !hosts.is_empty() && !addresses.is_empty() && hosts.len() != addresses.len() {
        return Err(ConnectError::invalid("host and hostaddr must list equally many entries"));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(ConnectError::invalid("give one port, or one for each host"));
    }
    let entry = |list: &[&str], at: usize| list.get(at).filter(|text| !text.is_empty()).map(|text| text.to_string());
    (0..count)
        .map(|at| {
            let port = entry(&ports, if ports.len() == 1 { 0 } else { at })
                .map_or(Some(5432), |port| port.parse().ok().filter(|&port| port > 0))
                .ok_or_else(|| ConnectError::invalid("a port must be a number from 1 to 65535"))?;
            let address = entry(&addresses, at)
                .map(|address| address.parse())
                .transpose()
                .map_err(|_| ConnectError::invalid("hostaddr must be an IP address"))?;
            let host = entry(&hosts, at).or_else(|| entry(&addresses, at)).unwrap_or_else(|| default_host(port));
            Ok(Endpoint { host, address, port })
        })
        .collect()
}

/// libpq has one socket folder compiled in, which differs between distributions.
fn default_host(port: u16) -> String {
    let has_socket = |folder: &&str| Path::new(folder).join(format!(".s.PGSQL.{port}")).exists();
    ["/var/run/postgresql", "/tmp"].into_iter().find(has_socket).unwrap_or("localhost").to_owned()
}

impl Endpoint {
    pub(super) fn is_socket(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (host, port) = (self.host.escape_debug(), self.port);
        if self.is_socket() {
            write!(f, "{host}/.s.PGSQL.{port}")
        } else if self.host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}
