//! A connection as plain bytes.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, SendFlags, Shutdown};

use crate::uri::{self, Server};
use crate::{Error, Result};

/// Long enough that only a hang reaches it, even on a loaded machine.
const TIMEOUT: Duration = Duration::from_secs(60);

/// A Unix or TCP connection, for sending what no proper client would.
#[derive(Debug)]
pub struct Wire(BufReader<File>);

impl Wire {
    /// Connects to the server of `uri`, with a timeout of 60 s. Nothing is sent or read.
    pub fn connect(uri: &str) -> Result<Self> {
        let socket: OwnedFd = match uri::parse(uri)?.0 {
            Server::Unix(path) => UnixStream::connect(path)?.into(),
            Server::Tcp(address) => {
                let stream = TcpStream::connect(address)?;
                stream.set_nodelay(true)?;
                stream.into()
            }
        };
        let wire = Self(BufReader::new(socket.into()));
        wire.set_timeout(TIMEOUT)?;
        Ok(wire)
    }

    /// How long a send or a receive may go without progress.
    pub fn set_timeout(&self, timeout: Duration) -> Result<()> {
        for direction in [Timeout::Recv, Timeout::Send] {
            sockopt::set_socket_timeout(self, direction, Some(timeout)).map_err(io::Error::from)?;
        }
        Ok(())
    }

    /// Sends all of `bytes`.
    pub fn send(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let sent = retry_on_intr(|| net::send(&*self, bytes, SendFlags::NOSIGNAL));
            bytes = &bytes[sent.map_err(io::Error::from)?..];
        }
        Ok(())
    }

    /// Tells the server that nothing more will be sent.
    pub fn finish(&mut self) -> Result<()> {
        Ok(net::shutdown(self, Shutdown::Write).map_err(io::Error::from)?)
    }

    /// Receives exactly `len` bytes.
    pub fn receive(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.fill(&mut bytes).map(|()| bytes)
    }

    /// Waits for the server to close the connection, and returns what it sent until then.
    pub fn receive_to_end(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match self.0.read_to_end(&mut bytes).map_err(Error::from) {
            Ok(_) | Err(Error::Closed) => Ok(bytes),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        Ok(self.0.read_exact(bytes)?)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }
}

impl AsFd for Wire {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_ref().as_fd()
    }
}

/// Takes big-endian fields off the front of a message.
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    pub(crate) fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Error::Protocol("a message is too short"))
    }

    pub(crate) fn text(&mut self, len: usize) -> Result<String> {
        let text = str::from_utf8(self.bytes(len)?).ok();
        let text = text.filter(|text| text.len() <= 4096 && !text.contains('\0'));
        text.map(str::to_owned).ok_or(Error::Protocol("a string is too long, or is not text"))
    }

    pub(crate) fn rest_as_text(&mut self) -> Result<String> {
        self.text(self.0.len())
    }

    fn number(&mut self, len: usize) -> Result<u64> {
        Ok(self.bytes(len)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub(crate) fn u16(&mut self) -> Result<u16> {
        Ok(self.number(2)? as u16)
    }

    pub(crate) fn u32(&mut self) -> Result<u32> {
        Ok(self.number(4)? as u32)
    }

    pub(crate) fn u64(&mut self) -> Result<u64> {
        self.number(8)
    }
}
