//! A loopback TCP proxy that breaks connections on demand.
//!
//! Patterns are matched against what clients send, so they need a cluster without TLS. A named statement's text is
//! sent only when it is prepared; to catch an execution, match one of its parameters.

use std::sync::{Arc, Mutex};

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use crate::cluster::{Cluster, url_at};

/// How much of a connection's start, and of its latest traffic, is kept for matching.
const MEMORY: usize = 64 * 1024;

#[derive(Clone, Default)]
struct Faults {
    /// Raised to drop the connections that exist.
    generation: u64,
    refuse: bool,
    black_hole: bool,
    /// A pattern, and the number of the first connection that it spares.
    black_hole_senders: Vec<(Vec<u8>, u64)>,
}

#[derive(Default)]
struct Shared {
    faults: watch::Sender<Faults>,
    cuts_wanted: Mutex<Vec<Vec<u8>>>,
    cuts_made: watch::Sender<usize>,
    accepted: watch::Sender<u64>,
    upstream: watch::Sender<u16>,
}

/// Stands between clients and a [`Cluster`]. Dropping it closes every connection.
pub struct Proxy {
    shared: Arc<Shared>,
    task: JoinHandle<()>,
    port: u16,
    url: String,
}

impl Proxy {
    /// Listens on a free loopback port.
    pub async fn start(cluster: &Cluster) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let shared = Arc::new(Shared::default());
        shared.upstream.send_replace(cluster.port());
        let task = tokio::spawn(accept(listener, shared.clone()));
        Self { shared, task, port, url: url_at(port) }
    }

    /// The superuser's URL through the proxy, which has no query string.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Leads new connections to `cluster`, as a name or an address does after a failover.
    pub fn lead_to(&self, cluster: &Cluster) {
        self.shared.upstream.send_replace(cluster.port());
    }

    /// Closes every open connection, on both sides.
    pub fn drop_connections(&self) {
        self.shared.faults.send_modify(|faults| faults.generation += 1);
    }

    /// While on, new connections are closed at once. Open ones go on.
    pub fn refuse(&self, on: bool) {
        self.shared.faults.send_modify(|faults| faults.refuse = on);
    }

    /// While on, nothing passes on any connection, not even a close. As after a partition, what was held back arrives
    /// when it is turned off. Turning it off also ends [`black_hole_senders_of`](Self::black_hole_senders_of).
    pub fn black_hole(&self, on: bool) {
        self.shared.faults.send_modify(|faults| {
            faults.black_hole = on;
            if !on {
                faults.black_hole_senders.clear();
            }
        });
    }

    /// Silences the connections open now that have sent `pattern`, or go on to. Later ones work, so a client that
    /// notices can reconnect.
    pub fn black_hole_senders_of(&self, pattern: impl AsRef<[u8]>) {
        let rule = (pattern.as_ref().to_vec(), *self.shared.accepted.borrow());
        self.shared.faults.send_modify(|faults| faults.black_hole_senders.push(rule));
    }

    /// Lets the next request that contains `pattern` run until its transaction has ended, then closes the connection
    /// in place of that last reply. The client cannot know whether it committed.
    pub fn drop_after_next(&self, pattern: impl AsRef<[u8]>) {
        self.shared.cuts_wanted.lock().unwrap().push(pattern.as_ref().to_vec());
    }

    /// How many connections [`drop_after_next`](Self::drop_after_next) has closed.
    pub fn cuts(&self) -> usize {
        *self.shared.cuts_made.borrow()
    }

    /// Waits until [`cuts`](Self::cuts) reaches `count`.
    pub async fn wait_for_cuts(&self, count: usize) {
        self.shared.cuts_made.subscribe().wait_for(|&made| made >= count).await.unwrap();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let mut links = JoinSet::new();
    loop {
        let (client, _) = listener.accept().await.unwrap();
        while links.try_join_next().is_some() {}
        let Faults { refuse, generation, .. } = *shared.faults.borrow();
        if refuse {
            continue;
        }
        let number = *shared.accepted.borrow();
        shared.accepted.send_replace(number + 1);
        let (shared, upstream) = (shared.clone(), *shared.upstream.borrow());
        links.spawn(async move {
            let mut faults = shared.faults.subscribe();
            let link = Link { shared: &shared, number, state: Mutex::default() };
            tokio::select! {
                biased;
                _ = faults.wait_for(|faults| faults.generation != generation) => {}
                _ = link.relay(client, upstream) => {}
            }
        });
    }
}

/// One client's connection.
struct Link<'a> {
    shared: &'a Shared,
    number: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    first_sent: Vec<u8>,
    last_sent: Vec<u8>,
    /// Requests sent and answered; each answer ends with ReadyForQuery.
    asked: u64,
    answered: u64,
    /// A pattern has matched, and the cut waits for a statement to be executed.
    armed: bool,
    /// The request at which, or after which, the first answer outside a transaction is cut.
    cut_from: Option<u64>,
}

impl Link<'_> {
    async fn relay(&self, mut client: TcpStream, upstream: u16) -> io::Result<()> {
        self.passable().await;
        let mut server = TcpStream::connect(("127.0.0.1", upstream)).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
        let ended = tokio::select! {
            ended = self.requests(io::BufReader::new(from_client), to_server) => ended,
            ended = self.replies(io::BufReader::new(from_server), to_client) => ended,
        };
        self.passable().await;
        ended
    }

    async fn requests(
        &self,
        mut from: impl io::AsyncRead + Unpin,
        mut to: impl io::AsyncWrite + Unpin,
    ) -> io::Result<()> {
        const TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
        let mut startup = read_message(&mut from, 0).await?;
        if startup == TLS_REQUEST {
            self.passable().await;
            to.write_all(&startup).await?;
            // After a yes comes a TLS record; after a no, the startup message, whose length begins with zero.
            let first = [from.read_u8().await?];
            if first != [0] {
                to.write_all(&first).await?;
                return self.copy(from, to).await;
            }
            startup = read_message(&mut first.chain(&mut from), 0).await?;
        }
        self.state.lock().unwrap().asked = 1;
        let mut message = startup;
        loop {
            self.passable().await;
            to.write_all(&message).await?;
            message = read_message(&mut from, 1).await?;
            self.note_request(&message);
        }
    }

    fn note_request(&self, message: &[u8]) {
        let mut state = self.state.lock().unwrap();
        if state.first_sent.len() < MEMORY {
            state.first_sent.extend(message);
        } else {
            let excess = state.last_sent.len().saturating_sub(MEMORY);
            state.last_sent.drain(..excess);
            state.last_sent.extend(message);
        }
        let mut wanted = self.shared.cuts_wanted.lock().unwrap();
        if let (false, Some(at)) = (state.armed, wanted.iter().position(|pattern| contains(message, pattern))) {
            wanted.remove(at);
            state.armed = true;
        }
        if state.armed && matches!(message[0], b'E' | b'Q') {
            state.cut_from = state.cut_from.or(Some(state.asked + 1));
        }
        state.asked += u64::from(matches!(message[0], b'S' | b'Q'));
    }

    async fn replies(
        &self,
        mut from: impl io::AsyncRead + Unpin,
        mut to: impl io::AsyncWrite + Unpin,
    ) -> io::Result<()> {
        // No message of the login has the tag S or N first, so these are the answer to a request for TLS.
        let first = [from.read_u8().await?];
        if matches!(&first, b"S" | b"N") {
            self.passable().await;
            to.write_all(&first).await?;
            if &first == b"S" {
                return self.copy(from, to).await;
            }
        }
        let mut from = first[usize::from(&first == b"N")..].chain(from);
        let mut held = Vec::new();
        loop {
            let message = read_message(&mut from, 1).await?;
            held.extend(&message);
            let doomed = {
                let mut state = self.state.lock().unwrap();
                let doomed = state.cut_from.is_some_and(|from| state.answered + 1 >= from);
                state.answered += u64::from(message[0] == b'Z');
                doomed
            };
            match (doomed, message[0], message.last()) {
                (true, b'Z', Some(b'I')) => {
                    self.shared.cuts_made.send_modify(|made| *made += 1);
                    return Ok(());
                }
                // Whether this answer ends the transaction shows only in its last message.
                (true, tag, _) if tag != b'Z' => {}
                _ => {
                    self.passable().await;
                    to.write_all(&std::mem::take(&mut held)).await?;
                }
            }
        }
    }

    async fn copy(&self, mut from: impl io::AsyncRead + Unpin, mut to: impl io::AsyncWrite + Unpin) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(8192);
        while from.read_buf(&mut bytes).await? > 0 {
            self.passable().await;
            to.write_all(&bytes).await?;
            bytes.clear();
        }
        Ok(())
    }

    /// Waits while this connection is black-holed.
    async fn passable(&self) {
        let silenced = |(pattern, spared): &(Vec<u8>, u64)| {
            let state = self.state.lock().unwrap();
            self.number < *spared && (contains(&state.first_sent, pattern) || contains(&state.last_sent, pattern))
        };
        let mut faults = self.shared.faults.subscribe();
        let _ = faults.wait_for(|faults| !faults.black_hole && !faults.black_hole_senders.iter().any(silenced)).await;
    }
}

/// One message of the Postgres protocol: `tag` bytes, then a length that counts itself, then the body.
async fn read_message(from: &mut (impl io::AsyncRead + Unpin), tag: usize) -> io::Result<Vec<u8>> {
    let mut message = vec![0; tag + 4];
    from.read_exact(&mut message).await?;
    let length = u32::from_be_bytes(message[tag..].try_into().unwrap()) as usize;
    message.resize(tag + length.max(4), 0);
    from.read_exact(&mut message[tag + 4..]).await?;
    Ok(message)
}

fn contains(bytes: &[u8], pattern: &[u8]) -> bool {
    pattern.is_empty() || bytes.windows(pattern.len()).any(|window| window == pattern)
}
