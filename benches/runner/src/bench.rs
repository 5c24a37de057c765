//! What the scenarios work with.

use crate::{
    database::{Database, Server},
    options::Options,
    pools::Pools,
    process::{Process, Subject},
    proxy::Proxy,
};
use anyhow::Result;
use bench_workload::protocol::Settings;
use std::collections::{BTreeMap, btree_map::Entry};
use tokio::sync::OnceCell;

/// The way to the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub enum Link {
    Direct,
    Delayed,
}

/// A way to the database, with the pool sizes that suit it.
#[derive(Clone)]
pub struct Route {
    address: String,
    stock_pool: bool,
    /// For a table's title.
    pub suffix: String,
    pub pools: BTreeMap<Subject, u32>,
}

impl Route {
    pub fn settings(&self, subject: Subject, db: &Database) -> Settings {
        Settings {
            url: db.url_at(&self.address),
            pool: self.pools.get(&subject).copied(),
            stock_pool: self.stock_pool,
            ..Settings::default()
        }
    }
}

pub struct Bench<'a> {
    pub options: &'a Options,
    pub server: &'a Server,
    pub pools: Pools,
    proxy: OnceCell<Proxy>,
}

impl<'a> Bench<'a> {
    pub fn new(options: &'a Options, server: &'a Server) -> Result<Self> {
        Ok(Self { options, server, pools: Pools::load()?, proxy: OnceCell::new() })
    }

    /// A route with only the pool sizes that the command line gives.
    pub async fn untuned(&self, link: Link) -> Result<Route> {
        let (address, suffix, pools) = match link {
            Link::Direct => (&self.server.address, String::new(), &self.options.pool),
            Link::Delayed => {
                let proxy = self.proxy.get_or_try_init(|| Proxy::start(self.server)).await?;
                let suffix = format!(", with {:.2} ms added to each round trip", proxy.added.as_secs_f64() * 1e3);
                (&proxy.address, suffix, &self.options.delayed_pool)
            }
        };
        let pools = pools.iter().copied().collect();
        Ok(Route { address: address.clone(), stock_pool: self.options.stock_pool, suffix, pools })
    }

    /// A route on which each peer has its best pool size.
    pub async fn route(&self, link: Link) -> Result<Route> {
        let mut route = self.untuned(link).await?;
        for peer in self.peers() {
            if let Entry::Vacant(size) = route.pools.entry(peer) {
                size.insert(self.pools.best(self, link, peer).await?);
            }
        }
        Ok(route)
    }

    pub fn peers(&self) -> impl Iterator<Item = Subject> {
        self.options.subjects.iter().copied().filter(|subject| subject.is_peer())
    }

    /// The subjects in an order that moves on with each round, so that none always follows the same other.
    pub fn subjects(&self, round: u32) -> Vec<Subject> {
        let mut subjects = self.options.subjects.clone();
        let turn = round as usize % subjects.len();
        subjects.rotate_left(turn);
        if round % 2 == 1 {
            subjects.reverse();
        }
        subjects
    }

    /// Launches durable, with its defaults but for what `adjust` changes.
    pub async fn durable(&self, db: &Database<'_>, adjust: impl FnOnce(&mut Settings)) -> Result<Process> {
        let mut settings = self.untuned(Link::Direct).await?.settings(Subject::Durable, db);
        adjust(&mut settings);
        Process::launch(Subject::Durable, &settings).await
    }
}
