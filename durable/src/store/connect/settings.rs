//! Which parameters exist, and where each takes its value from.

use std::collections::HashMap;
use std::path::PathBuf;
use std::str::FromStr;

use super::ConnectError;
use super::syntax::Pairs;

/// Each parameter that has an effect, with the variable that it falls back on.
const PARAMETERS: &[(&str, Option<&str>)] = &[
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_count", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS")),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("pgbouncer", None),
    ("port", Some("PGPORT")),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS")),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
];

/// What other drivers call the same thing.
const ALIASES: &[(&str, &str)] = &[
    ("ApplicationName", "application_name"),
    ("channelBinding", "channel_binding"),
    ("database", "dbname"),
    ("keepalives_retries", "keepalives_count"),
    ("ssl", "sslmode"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-mode", "sslmode"),
];

/// Meant for another client's pool, cache or ORM, and safe to pass over.
const IGNORED: &[&str] = &[
    "client_encoding",
    "connection_limit",
    "currentSchema",
    "default_query_exec_mode",
    "max_connection_lifetime",
    "max_idle_connection_lifetime",
    "pool",
    "pool_max_conn_idle_time",
    "pool_max_conn_lifetime",
    "pool_max_conns",
    "pool_min_conns",
    "pool_mode",
    "pool_timeout",
    "prepareThreshold",
    "prepared_statement_cache_size",
    "prepared_statements",
    "schema",
    "search_path",
    "socket_timeout",
    "sslcompression",
    "statement-cache-capacity",
    "statement_cache_size",
    "supa",
    "uselibpqcompat",
    "workaround",
];

/// libpq has these and this client does not. To pass over one would weaken a check, or reach another server.
const UNSUPPORTED: &[&str] =
    &["replication", "require_auth", "requirepeer", "service", "sslcertmode", "sslcrldir", "sslpassword"];

pub(super) fn is_known(key: &str) -> bool {
    canonical(key).is_some() || IGNORED.contains(&key) || UNSUPPORTED.contains(&key)
}

fn canonical(key: &str) -> Option<&'static str> {
    let key = ALIASES.iter().find(|(alias, _)| *alias == key).map_or(key, |(_, name)| name);
    PARAMETERS.iter().map(|(name, _)| *name).find(|name| *name == key)
}

/// The parameters of a connection string, completed from the environment.
pub(super) struct Settings {
    values: HashMap<&'static str, String>,
    home: Option<PathBuf>,
}

/// Whether the `sslmode` never connects without TLS.
fn encrypts(mode: &str) -> bool {
    !["", "disable", "allow", "prefer"].iter().any(|weak| weak.eq_ignore_ascii_case(mode))
}

impl Settings {
    pub(super) fn new(pairs: Pairs, env: impl Fn(&str) -> Option<String>) -> Result<Self, ConnectError> {
        let mut values = HashMap::new();
        let mut follows_password = false;
        // Whether `ssl=true` has set the mode, which a stricter one overrides wherever it is set.
        let mut is_switched = false;
        for (key, value) in pairs {
            if let Some(name) = canonical(&key) {
                let value = match (key.as_str(), value.as_str()) {
                    ("ssl", "true" | "1") => "require".to_owned(),
                    ("ssl", "false" | "0") => "disable".to_owned(),
                    _ => value,
                };
                let yields = key == "ssl" && values.get(name).is_some_and(|mode: &String| encrypts(mode));
                if !yields {
                    is_switched = if name == "sslmode" { key == "ssl" && value == "require" } else { is_switched };
                    values.insert(name, value);
                }
            } else if UNSUPPORTED.contains(&key.as_str()) {
                return Err(ConnectError::invalid(format!("the parameter {key:?} is not supported; remove it")));
            } else if !IGNORED.contains(&key.as_str()) {
                // Refused rather than ignored, since a misspelt `sslmode` would turn verification off unseen.
                return Err(ConnectError::invalid(if follows_password {
                    "the parameter after the password is unknown; if it is part of the password, escape it".to_owned()
                } else {
                    format!("unknown parameter {key:?}; correct or remove it")
                }));
            }
            follows_password = key == "password";
        }
        values.extend(env("PGSSLMODE").filter(|mode| is_switched && encrypts(mode)).map(|mode| ("sslmode", mode)));
        let names_a_host = values.contains_key("host");
        for &(name, variable) in PARAMETERS {
            // A stray PGHOSTADDR must not send a string that names its host somewhere else.
            if name == "hostaddr" && names_a_host {
                continue;
            }
            if let Some(value) = variable.and_then(&env) {
                values.entry(name).or_insert(value);
            }
        }
        values.retain(|_, value| !value.is_empty());
        Ok(Self { values, home: env("HOME").map(PathBuf::from) })
    }

    pub(super) fn text(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str)
    }

    pub(super) fn list(&self, key: &str) -> Vec<&str> {
        self.text(key).map_or_else(Vec::new, |text| text.split(',').map(str::trim).collect())
    }

    pub(super) fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>, ConnectError> {
        let invalid = |_| ConnectError::invalid(format!("{key} must be a whole number"));
        self.text(key).map(|text| text.parse().map_err(invalid)).transpose()
    }

    pub(super) fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, ConnectError> {
        let Some(text) = self.text(key) else { return Ok(None) };
        match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            Some((_, choice)) => Ok(Some(*choice)),
            None => {
                let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
                Err(ConnectError::invalid(format!("{key} must be one of {}", names.join(", "))))
            }
        }
    }

    pub(super) fn flag(&self, key: &str) -> Result<Option<bool>, ConnectError> {
        self.choice(key, &[("true", true), ("false", false), ("1", true), ("0", false)])
    }

    /// The file that `key` names, or else libpq's default under the home folder, if that exists.
    pub(super) fn file(&self, key: &str, default: &str) -> Option<PathBuf> {
        match self.text(key) {
            Some(path) => Some(path.into()),
            None => Some(self.home.as_ref()?.join(default)).filter(|path| path.exists()),
        }
    }
}
