//! A command's end of the control socket.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::de::DeserializeOwned;

use super::{Command, Lines, Request, Response, at_socket, send};
use crate::output::Meter;

/// A server that works sends several lines a second. One that is starting sends none.
const SILENCE: Duration = Duration::from_secs(30);
/// The pauses before a command is sent to a busy server again, on average.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_millis(800);
const MAX_RESPONSE_BYTES: u64 = 64 << 20;

/// Good for one command.
pub(crate) struct Connection {
    socket: UnixStream,
    run_dir: PathBuf,
}

pub(crate) fn no_server(run_dir: &Path) -> anyhow::Error {
    let run_dir = run_dir.display();
    anyhow!("no server runs in {run_dir}; start `archip serve`, or give the right --run-dir")
}

impl Connection {
    /// `None` if no server runs in `run_dir`.
    pub(crate) fn open(run_dir: &Path) -> anyhow::Result<Option<Self>> {
        let connect = |path: &Path| {
            let (family, flags) = (AddressFamily::UNIX, SocketFlags::CLOEXEC);
            let socket = net::socket_with(family, SocketType::STREAM, flags, None)?;
            // This also bounds the wait for room in the server's backlog.
            set_socket_timeout(&socket, Timeout::Send, Some(SILENCE))?;
            net::connect(&socket, &SocketAddrUnix::new(path)?)?;
            Ok(UnixStream::from(socket))
        };
        match at_socket(run_dir, connect) {
            Ok(socket) => Ok(Some(Self { socket, run_dir: run_dir.to_owned() })),
            Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                Ok(None)
            }
            Err(e) => Err(e).context(format!("cannot reach the server in {}", run_dir.display())),
        }
    }

    /// Like [`open`](Self::open), but there has to be a server.
    pub(crate) fn require(run_dir: &Path) -> anyhow::Result<Self> {
        Self::open(run_dir)?.ok_or_else(|| no_server(run_dir))
    }

    /// For a command that does not wait for the store.
    pub(crate) fn ask<T: DeserializeOwned>(self, command: Command) -> anyhow::Result<T> {
        self.exchange(Request { command, timeout_ms: None, comes_back: false }, None)
    }

    /// For a command that may take long.
    pub(crate) fn follow<T: DeserializeOwned>(
        self,
        command: Command,
        patience: Duration,
        meter: Meter,
    ) -> anyhow::Result<T> {
        let timeout_ms = patience.as_millis().try_into().ok();
        self.exchange(Request { command, timeout_ms, comes_back: true }, Some(meter))
    }

    fn exchange<T: DeserializeOwned>(
        mut self,
        request: Request,
        meter: Option<Meter>,
    ) -> anyhow::Result<T> {
        let patience = request.timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        let (mut pause, mut last_change) = (FIRST_PAUSE, (None, Instant::now()));
        loop {
            let ended = match self.attempt(&request, meter.as_ref())? {
                Ok(value) => return Ok(value),
                Err(ended) => Some(ended),
            };
            if ended != last_change.0 {
                last_change = (ended, Instant::now());
            }
            ensure!(
                last_change.1.elapsed() < patience,
                "the server is busy, and none of its commands has ended for {patience:?}; see `archip status`"
            );
            std::thread::sleep(pause.mul_f64(0.5 + fastrand::f64()));
            (self, pause) = (Self::require(&self.run_dir)?, MAX_PAUSE.min(2 * pause));
        }
    }

    /// The inner error is that of [`Response::Busy`].
    fn attempt<T: DeserializeOwned>(
        &self,
        request: &Request,
        meter: Option<&Meter>,
    ) -> anyhow::Result<Result<T, u64>> {
        let trouble =
            || format!("no answer from the server in {}; see its log", self.run_dir.display());
        // A server that turns the connection away has said why, and the read below finds that.
        let _ = send(&self.socket, request);
        let mut lines = Lines::new(&self.socket);
        loop {
            match lines.receive(MAX_RESPONSE_BYTES, SILENCE).with_context(trouble)? {
                Response::Progress(progress) => meter.iter().for_each(|meter| meter.show(progress)),
                Response::Done(value) => {
                    return serde_json::from_value(value).map(Ok).with_context(trouble);
                }
                Response::Busy(ended) => return Ok(Err(ended)),
                Response::Error(message) => bail!(message),
                Response::Usage(message) => return Err(runtime::usage(message)),
            }
        }
    }
}
