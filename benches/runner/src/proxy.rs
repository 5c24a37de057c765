//! A loopback proxy that adds a millisecond to every round trip, and limits nothing else.
//!
//! It uses threads and the system's sleep, because tokio's timer rounds up to whole milliseconds.

use crate::{
    database::{Server, connect},
    table::median,
};
use anyhow::Result;
use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};
use tokio_postgres::Client;

const ADDED: Duration = Duration::from_millis(1);

pub struct Proxy {
    pub address: String,
    /// What it was measured to add to a round trip.
    pub added: Duration,
}

impl Proxy {
    pub async fn start(server: &Server) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let address = listener.local_addr()?.to_string();
        let hold_nanos = Arc::new(AtomicU64::new(ADDED.as_nanos() as u64));
        let (upstream, shared) = (server.address.clone(), hold_nanos.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if let Err(error) = relay(client, &upstream, shared.clone()) {
                    eprintln!("the proxy dropped a connection: {error}");
                }
            }
        });

        // Relaying and waking take time of their own, so shorten the hold until the sum is right.
        let db = server.fresh().await?;
        let proxied = connect(&db.url_at(&address)).await?;
        let measure = async || anyhow::Ok(round_trip(&proxied).await?.saturating_sub(round_trip(&db.client).await?));
        let mut added = measure().await?;
        for _ in 0..3 {
            let hold = (Duration::from_nanos(hold_nanos.load(Relaxed)) + ADDED).saturating_sub(added);
            hold_nanos.store(hold.min(ADDED).as_nanos() as u64, Relaxed);
            added = measure().await?;
        }
        db.remove().await?;
        Ok(Self { address, added })
    }
}

async fn round_trip(client: &Client) -> Result<Duration> {
    let mut seconds = Vec::new();
    for _ in 0..200 {
        let began = Instant::now();
        client.batch_execute("select 1").await?;
        seconds.push(began.elapsed().as_secs_f64());
    }
    Ok(Duration::from_secs_f64(median(&seconds)))
}

/// Requests pass at once and replies wait, which takes one sleep per round trip and not two.
fn relay(mut client: TcpStream, upstream: &str, hold_nanos: Arc<AtomicU64>) -> io::Result<()> {
    let server = TcpStream::connect(upstream)?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (requests, mut to_server, replies) = (client.try_clone()?, server.try_clone()?, server);
    thread::spawn(move || {
        chunks(requests, |chunk| to_server.write_all(chunk).is_ok());
        to_server.shutdown(Shutdown::Both)
    });

    // Reading goes on while earlier chunks wait, so that pipelined replies are each held once.
    let (held, due) = mpsc::channel();
    thread::spawn(move || {
        let deadline = || Instant::now() + Duration::from_nanos(hold_nanos.load(Relaxed));
        chunks(replies, |chunk| held.send((deadline(), chunk.to_vec())).is_ok());
    });
    thread::spawn(move || {
        for (deadline, chunk) in due {
            thread::sleep(deadline.saturating_duration_since(Instant::now()));
            client.write_all(&chunk)?;
        }
        client.shutdown(Shutdown::Both)
    });
    Ok(())
}

/// Hands over what arrives, until the stream ends or `take` declines.
fn chunks(mut stream: TcpStream, mut take: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; 64 * 1024];
    while let Ok(length @ 1..) = stream.read(&mut buffer)
        && take(&buffer[..length])
    {}
}
