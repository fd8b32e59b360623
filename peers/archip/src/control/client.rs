//! A command's end of the control socket.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::de::DeserializeOwned;

use super::{Command, Lines, Request, Response, at_socket, send};
use crate::output::Meter;

/// A server that works sends several lines a second. One that is starting sends none.
const SILENCE: Duration = Duration::from_secs(30);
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
        self.exchange(Request { command, timeout_ms: None }, None)
    }

    /// For a command that may take long.
    pub(crate) fn follow<T: DeserializeOwned>(
        self,
        command: Command,
        patience: Duration,
        meter: Meter,
    ) -> anyhow::Result<T> {
        let timeout_ms = patience.as_millis().try_into().ok();
        self.exchange(Request { command, timeout_ms }, Some(meter))
    }

    fn exchange<T: DeserializeOwned>(
        self,
        request: Request,
        meter: Option<Meter>,
    ) -> anyhow::Result<T> {
        let trouble =
            || format!("no answer from the server in {}; see its log", self.run_dir.display());
        // A server that turns the connection away has said why, and the read below finds that.
        let _ = send(&self.socket, request);
        let mut lines = Lines::new(&self.socket);
        loop {
            match lines.receive(MAX_RESPONSE_BYTES, SILENCE).with_context(trouble)? {
                Response::Progress(progress) => meter.iter().for_each(|meter| meter.show(progress)),
                Response::Done(value) => {
                    return serde_json::from_value(value).with_context(trouble);
                }
                Response::Error(message) => bail!(message),
                Response::Usage(message) => return Err(runtime::usage(message)),
            }
        }
    }
}
