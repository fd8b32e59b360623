//! The control socket, through which commands reach a running server.
//!
//! A connection carries one request, then progress lines, then one result. Each is a line of JSON
//! whose field `archip` holds the protocol's version.

mod client;
mod seats;
mod server;

use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use client::{Connection, no_server};
pub(crate) use server::Socket;

use crate::exports;
use crate::job::Progress;
use crate::volume::Action;

const VERSION: u64 = 1;
const SOCKET: &str = "control.sock";

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Command {
    Status,
    /// Answers with the [key](crate::store::Location::key) of the server's store.
    Store,
    Flush,
    Warm {
        name: String,
    },
    Volume {
        action: Action,
        force: bool,
    },
    Export {
        request: exports::Request,
    },
    /// Answers with the name of the volume that a client gets for `export` on `socket`, or with none if
    /// that socket is not this server's.
    Resolve {
        socket: String,
        export: String,
    },
}

impl Command {
    /// Whether it may wait for the store for as long as that hangs.
    fn may_take_long(&self) -> bool {
        use exports::Request::List;
        !matches!(self, Self::Status | Self::Store | Self::Export { request: List })
    }

    /// Whether it shuts a client out, which must not wait for other commands.
    fn is_urgent(&self) -> bool {
        matches!(self, Self::Export { request: exports::Request::Remove { .. } })
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Request {
    #[serde(flatten)]
    command: Command,
    /// How long to wait for a store that gets nothing done.
    timeout_ms: Option<u64>,
    /// The client understands [`Response::Busy`].
    #[serde(default)]
    comes_back: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response {
    Progress(Progress),
    Done(Value),
    Error(String),
    /// An error in what the user typed.
    Usage(String),
    /// The command was not started, and should be sent again. The number changes whenever another
    /// command ends.
    Busy(u64),
}

#[derive(Serialize)]
struct Versioned<T> {
    archip: u64,
    #[serde(flatten)]
    message: T,
}

/// Calls `open` with a path to the socket that fits in a socket address, however long `run_dir` is.
fn at_socket<T>(run_dir: &Path, open: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    const MAX_PATH_BYTES: usize = 107;
    let path = run_dir.join(SOCKET);
    if path.as_os_str().len() <= MAX_PATH_BYTES {
        return open(&path);
    }
    let directory = File::open(run_dir)?;
    open(format!("/proc/self/fd/{}/{SOCKET}", directory.as_raw_fd()).as_ref())
}

fn send(mut socket: &UnixStream, message: impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(&Versioned { archip: VERSION, message })?;
    line.push(b'\n');
    socket.write_all(&line)
}

/// Reads until a deadline, so that a trickle of bytes cannot keep a connection open.
struct Lines<'a>(io::BufReader<Timed<'a>>);

struct Timed<'a> {
    socket: &'a UnixStream,
    deadline: Instant,
}

impl Read for Timed<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        self.socket.set_read_timeout(Some(left))?;
        self.socket.read(into)
    }
}

impl<'a> Lines<'a> {
    fn new(socket: &'a UnixStream) -> Self {
        Self(io::BufReader::new(Timed { socket, deadline: Instant::now() }))
    }

    fn receive<T: DeserializeOwned>(
        &mut self,
        max_bytes: u64,
        limit: Duration,
    ) -> anyhow::Result<T> {
        self.0.get_mut().deadline = Instant::now() + limit;
        let mut line = Vec::new();
        match (&mut self.0).take(max_bytes).read_until(b'\n', &mut line) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                bail!("nothing came for {limit:?}")
            }
            read => read?,
        };
        ensure!(!line.is_empty(), "the connection was closed");
        ensure!((line.len() as u64) < max_bytes, "a line is over the limit of {max_bytes} bytes");
        let mut fields: serde_json::Map<_, _> =
            serde_json::from_slice(&line).context("a line is not a JSON object")?;
        match fields.remove("archip").and_then(|version| version.as_u64()) {
            Some(VERSION) => serde_json::from_value(fields.into()).context("a line makes no sense"),
            Some(other) => bail!(
                "protocol version {other} is not {VERSION}; use the same archip as the server"
            ),
            None => bail!("a line lacks the protocol's version, \"archip\": {VERSION}"),
        }
    }
}
