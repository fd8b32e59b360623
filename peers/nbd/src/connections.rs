//! One gateway's table of connections.

use crate::connection::Connection;
use crate::driver::ConnectionId;
use crate::limits;
use crate::socket::Socket;
use crate::transmission::Transmission;

/// The size of a gateway's table. One gateway may get all the connections, refused ones included.
pub(crate) const CONNECTION_IDS: usize = limits::CONNECTIONS + limits::REFUSALS;

/// The open connections, by id.
pub(crate) struct Connections {
    by_id: Box<[Option<Box<Connection>>]>,
    count: usize,
}

impl Connections {
    pub(crate) fn new() -> Self {
        Self { by_id: (0..CONNECTION_IDS).map(|_| None).collect(), count: 0 }
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    pub(crate) fn unused_id(&self) -> Option<ConnectionId> {
        self.by_id.iter().position(Option::is_none)
    }

    pub(crate) fn insert(&mut self, id: ConnectionId, connection: Connection) {
        self.by_id[id] = Some(Box::new(connection));
        self.count += 1;
    }

    /// Closes the connection, and returns whether there was one.
    pub(crate) fn remove(&mut self, id: ConnectionId) -> bool {
        let was_open = self.by_id[id].take().is_some();
        self.count -= usize::from(was_open);
        was_open
    }

    pub(crate) fn get(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.by_id[id].as_deref_mut()
    }

    pub(crate) fn transmission(
        &mut self,
        id: ConnectionId,
    ) -> Option<(&mut Transmission, &mut Socket)> {
        self.get(id)?.transmission()
    }

    pub(crate) fn iter(&mut self) -> impl Iterator<Item = (ConnectionId, &mut Connection)> {
        let entries = self.by_id.iter_mut().enumerate();
        entries.filter_map(|(id, connection)| Some((id, connection.as_deref_mut()?)))
    }
}
