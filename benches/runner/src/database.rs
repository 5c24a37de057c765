//! The server under test, and the short-lived databases on it.

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use std::{
    cell::RefCell,
    time::{Duration, Instant},
};
use tokio_postgres::{
    Client, Config, NoTls,
    config::Host,
    types::{FromSqlOwned, ToSql},
};

/// How long anything may take before its scenario fails.
pub const PATIENCE: Duration = Duration::from_secs(300);

pub async fn connect(url: &str) -> Result<Client> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await.context("cannot connect to Postgres")?;
    tokio::spawn(connection);
    Ok(client)
}

pub struct Server {
    /// `host:port`.
    pub address: String,
    credentials: String,
    admin: Client,
    print_statements: bool,
    created: RefCell<Vec<String>>,
}

impl Server {
    pub async fn connect(url: &str, print_statements: bool) -> Result<Self> {
        let config: Config = url.parse().context("--url is not a Postgres URL")?;
        let [Host::Tcp(host)] = config.get_hosts() else { bail!("--url must name one TCP host") };
        let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
        let user = config.get_user().context("--url must name a user")?;
        let [user, password] = [user.as_bytes(), config.get_password().unwrap_or_default()]
            .map(|text| percent_encode(text, NON_ALPHANUMERIC));
        Ok(Self {
            address: format!("{host}:{}", config.get_ports().first().unwrap_or(&5432)),
            credentials: format!("{user}:{password}"),
            admin: connect(url).await?,
            print_statements,
            created: RefCell::default(),
        })
    }

    /// The machine and the settings, as a fresh database sees them. Refuses a server that is not durable.
    pub async fn describe(&self) -> Result<String> {
        let db = self.fresh().await?;
        let show = async |name: &str| db.value::<String>("select current_setting($1)", &[&name]).await;
        for name in ["fsync", "synchronous_commit"] {
            ensure!(show(name).await? == "on", "{name} is not on; figures from this server would mean nothing");
        }
        let mut settings = Vec::new();
        for name in ["fsync", "synchronous_commit", "wal_sync_method", "shared_buffers", "shared_preload_libraries"] {
            settings.push(format!("`{name} = {}`", show(name).await?));
        }
        let version = show("server_version").await?;
        db.remove().await?;

        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let (cpus, load) = (read("/proc/cpuinfo"), read("/proc/loadavg"));
        let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        Ok(format!(
            "{} cores ({}), load average {} at the start. Postgres {version} with {}.",
            std::thread::available_parallelism()?,
            model.map_or("unknown model", |(_, model)| model),
            load.split(' ').next().unwrap_or_default(),
            settings.join(", "),
        ))
    }

    pub async fn fresh(&self) -> Result<Database<'_>> {
        self.create("template0").await
    }

    /// A database with the same rows and statistics as the one that was frozen.
    pub async fn copy(&self, template: &Template) -> Result<Database<'_>> {
        self.create(&template.0).await
    }

    async fn create(&self, template: &str) -> Result<Database<'_>> {
        let name = format!("durable_bench_{:016x}", fastrand::u64(..));
        self.created.borrow_mut().push(name.clone());
        self.admin.batch_execute(&format!("create database {name} template {template}")).await?;
        let client = connect(&self.url(&self.address, &name)).await?;
        Ok(Database { server: self, name, client })
    }

    fn url(&self, address: &str, database: &str) -> String {
        format!("postgres://{}@{address}/{database}?sslmode=disable", self.credentials)
    }

    async fn remove(&self, name: &str) -> Result<()> {
        self.admin.batch_execute(&format!("drop database if exists {name} with (force)")).await?;
        self.created.borrow_mut().retain(|created| created != name);
        Ok(())
    }

    /// Drops the databases that this process made and that are still there.
    pub async fn drop_leftovers(&self) -> Result<()> {
        let names = self.created.borrow().clone();
        for name in names {
            self.remove(&name).await?;
        }
        Ok(())
    }
}

/// A database that is kept only to be copied.
pub struct Template(String);

pub struct Database<'a> {
    server: &'a Server,
    name: String,
    pub client: Client,
}

impl Database<'_> {
    pub fn url(&self) -> String {
        self.url_at(&self.server.address)
    }

    pub fn url_at(&self, address: &str) -> String {
        self.server.url(address, &self.name)
    }

    pub async fn value<T: FromSqlOwned>(&self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<T> {
        Ok(self.client.query_one(sql, parameters).await.with_context(|| sql.to_owned())?.try_get(0)?)
    }

    pub async fn execute(&self, sql: &str) -> Result<()> {
        self.client.batch_execute(sql).await.with_context(|| sql.to_owned())
    }

    /// Polls a count until it is as wanted.
    pub async fn await_count(&self, sql: &str, wanted: u64) -> Result<()> {
        let began = Instant::now();
        loop {
            let count: i64 = self.value(sql, &[]).await?;
            if count as u64 == wanted {
                return Ok(());
            }
            ensure!(began.elapsed() < PATIENCE, "`{sql}` stayed at {count} and never reached {wanted}");
            // Backing off keeps the polling from taking the processor from what it waits for.
            tokio::time::sleep((began.elapsed() / 10).min(Duration::from_millis(100))).await;
        }
    }

    /// Bytes of WAL that the whole server has produced.
    pub async fn wal(&self) -> Result<f64> {
        self.value("select (pg_current_wal_insert_lsn() - '0/0')::float8", &[]).await
    }

    /// Starts or restarts the count behind [`Self::statements`].
    pub async fn reset_statements(&self) -> Result<()> {
        self.execute(
            "create extension if not exists pg_stat_statements;
             select pg_stat_statements_reset(0, oid, 0) from pg_database where datname = current_database()",
        )
        .await
        .context("this scenario needs pg_stat_statements in shared_preload_libraries")
    }

    /// Totals over the statements whose text matches a regular expression.
    pub async fn statements(&self, pattern: &str) -> Result<Statements> {
        let sql = "
            select coalesce(sum(calls), 0)::float8, coalesce(sum(total_exec_time), 0), coalesce(sum(rows), 0)::float8,
                   coalesce(sum(shared_blks_hit + shared_blks_read), 0)::float8
            from pg_stat_statements join pg_database on oid = dbid
            where datname = current_database() and query ~* $1 and query !~ 'pg_stat_statements'";
        let row = self.client.query_one(sql, &[&pattern]).await?;
        Ok(Statements {
            calls: row.try_get(0)?,
            millis: row.try_get(1)?,
            rows: row.try_get(2)?,
            pages: row.try_get(3)?,
        })
    }

    /// Leaves nothing for autovacuum or the checkpointer to do in the middle of a measurement.
    pub async fn settle(&self) -> Result<()> {
        self.execute("vacuum analyze").await?;
        self.execute("checkpoint").await
    }

    pub async fn freeze(self) -> Result<Template> {
        self.settle().await?;
        Ok(Template(self.name))
    }

    async fn print_statements(&self) -> Result<()> {
        self.execute("create extension if not exists pg_stat_statements").await?;
        let sql = r"
            select format('%8s ms %7s calls %8s rows %9s pages %7s jit  %s', round(total_exec_time), calls, rows,
                          shared_blks_hit + shared_blks_read, to_jsonb(s) ->> 'jit_functions',
                          left(regexp_replace(query, '\s+', ' ', 'g'), 110))
            from pg_stat_statements s join pg_database on oid = dbid
            where datname = current_database() order by total_exec_time desc limit 6";
        for row in self.client.query(sql, &[]).await? {
            eprintln!("{}", row.try_get::<_, &str>(0)?);
        }
        Ok(())
    }

    pub async fn remove(self) -> Result<()> {
        if self.server.print_statements {
            self.print_statements().await?;
        }
        drop(self.client);
        self.server.remove(&self.name).await
    }
}

pub struct Statements {
    pub calls: f64,
    pub millis: f64,
    pub rows: f64,
    pub pages: f64,
}
