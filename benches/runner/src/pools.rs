//! The search for each peer's best pool size, remembered in a file beside the runner.

use crate::{
    bench::{Bench, Link},
    process::Subject,
    scenarios::throughput,
    table::Table,
};
use anyhow::{Context, Result};
use bench_workload::protocol::Work;
use std::{cell::RefCell, fs, path::PathBuf};

const SIZES: [u32; 6] = [4, 8, 16, 32, 64, 128];
/// Enough to keep the largest pool busy. More callers only wait for a connection.
const CALLERS: u32 = 128;
const SMOKE_TEST_SIZE: u32 = 16;

pub struct Pools {
    file: PathBuf,
    found: RefCell<Vec<(Link, Subject, u32)>>,
}

impl Pools {
    pub fn load() -> Result<Self> {
        let file = std::env::current_exe()?.with_file_name("pool-sizes.json");
        let found = fs::read(&file).ok().and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
        Ok(Self { file, found: RefCell::new(found) })
    }

    pub async fn best(&self, bench: &Bench<'_>, link: Link, peer: Subject) -> Result<u32> {
        let known = self.found.borrow().iter().find(|found| (found.0, found.1) == (link, peer)).map(|found| found.2);
        match known {
            Some(size) => Ok(size),
            None if bench.options.quick => Ok(SMOKE_TEST_SIZE),
            None => self.search(bench, link, peer).await,
        }
    }

    /// Tries every size, then the best two again.
    pub async fn search(&self, bench: &Bench<'_>, link: Link, peer: Subject) -> Result<u32> {
        let mut route = bench.untuned(link).await?;
        let mut table = Table::new(format!("Steps per second by pool size{}", route.suffix), "Peer");
        let mut sizes = SIZES.to_vec();
        for keep in [2, 1] {
            for &size in &sizes {
                route.pools.insert(peer, size);
                let time = bench.options.time() / 2;
                let sample = throughput::sample(bench, &route, peer, Work::TEN_STEPS, CALLERS, time).await?;
                table.add(peer, size, sample.steps_per_second);
            }
            sizes.sort_by(|a, b| table.get(peer, b).total_cmp(&table.get(peer, a)));
            sizes.truncate(keep);
        }
        table.print();

        if !bench.options.quick {
            let mut found = self.found.borrow_mut();
            found.retain(|found| (found.0, found.1) != (link, peer));
            found.push((link, peer, sizes[0]));
            fs::write(&self.file, serde_json::to_vec(&*found)?).context("cannot remember the pool sizes")?;
        }
        Ok(sizes[0])
    }
}
