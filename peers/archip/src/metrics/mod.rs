//! `archip serve --metrics`: the status for Prometheus, from threads that serve no request.

mod text;

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use runtime::{HostPort, ListenError};

use self::text::Exposition;
use crate::serve::Service;

const MAX_REQUEST_BYTES: usize = 8 << 10;
/// For a client to send its whole request, and again to take the whole answer.
const CLIENT_TIME: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(20);

/// Scrapes wait in the backlog until [`serve`] is called.
pub(crate) fn bind(address: &HostPort) -> Result<TcpListener> {
    runtime::listen_tcp(address).map_err(|error| match error {
        ListenError::InUse(_) => anyhow!("{address} is in use; give another --metrics"),
        _ => error.into(),
    })
}

/// Answers scrapes until the process ends.
pub(crate) fn serve(listener: TcpListener, service: &Arc<Service>) -> Result<()> {
    tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
    let service = Arc::downgrade(service);
    let accept = move || {
        // Each connection holds a clone.
        let (seats, most) = (Arc::new(()), runtime::DescriptorUse::Scrapes.max());
        for socket in listener.incoming() {
            let Ok(socket) = socket else {
                // Descriptors are short, most likely.
                std::thread::sleep(RETRY);
                continue;
            };
            // Whatever fails from here on ends that one connection, which tells its client.
            if Arc::strong_count(&seats) > most {
                let _ = respond(&mut Timed::new(&socket), BUSY, "", true);
            } else {
                let (seat, service) = (seats.clone(), service.clone());
                let _ = runtime::spawn("scrape", move || drop((converse(&socket, &service), seat)));
            }
        }
    };
    runtime::spawn("metrics", accept).map(drop).context("cannot start a thread")
}

const BUSY: &str = "503 Service Unavailable";

/// A socket with one deadline for all that follows, so that a trickle cannot hold it.
struct Timed<'a>(&'a TcpStream, Instant);

impl<'a> Timed<'a> {
    fn new(socket: &'a TcpStream) -> Self {
        Self(socket, Instant::now() + CLIENT_TIME)
    }

    /// A timeout of zero is refused, which ends the conversation.
    fn left(&self) -> Option<Duration> {
        Some(self.1.saturating_duration_since(Instant::now()))
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.set_read_timeout(self.left())?;
        self.0.read(into)
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, from: &[u8]) -> io::Result<usize> {
        self.0.set_write_timeout(self.left())?;
        self.0.write(from)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn converse(socket: &TcpStream, service: &Weak<Service>) -> io::Result<()> {
    let request = read_request(&mut Timed::new(socket))?;
    let wants_body = !matches!(&request, Ok((method, _)) if method == "HEAD");
    let (status, body) = match &request {
        Err(status) => (*status, String::new()),
        Ok((method, _)) if !["GET", "HEAD"].contains(&&**method) => {
            ("405 Method Not Allowed", String::new())
        }
        Ok((_, path)) if !matches!(path.split('?').next(), Some("/" | "/metrics")) => {
            ("404 Not Found", "the metrics are at /metrics\n".to_owned())
        }
        Ok(_) => match service.upgrade() {
            Some(service) => ("200 OK", Exposition(service.status()).to_string()),
            None => (BUSY, String::new()),
        },
    };
    let mut socket = Timed::new(socket);
    respond(&mut socket, status, &body, wants_body)?;
    // Closing with bytes unread would reset the connection, and could lose the answer.
    socket.0.shutdown(Shutdown::Write)?;
    io::copy(&mut socket.take(1 << 20), &mut io::sink()).map(drop)
}

/// The method and the path, or the status that refuses the request.
fn read_request(socket: &mut impl Read) -> io::Result<Result<(String, String), &'static str>> {
    let (mut bytes, mut len) = ([0; MAX_REQUEST_BYTES], 0);
    while len < bytes.len() {
        len += match socket.read(&mut bytes[len..])? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => count,
        };
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match (request.parse(&bytes[..len]), request.method.zip(request.path)) {
            (Ok(httparse::Status::Partial), _) => {}
            (Ok(_), Some((method, path))) => return Ok(Ok((method.to_owned(), path.to_owned()))),
            _ => return Ok(Err("400 Bad Request")),
        }
    }
    Ok(Err("431 Request Header Fields Too Large"))
}

fn respond(socket: &mut Timed<'_>, status: &str, body: &str, wants_body: bool) -> io::Result<()> {
    let answer = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if wants_body { body } else { "" },
    );
    socket.write_all(answer.as_bytes())
}
