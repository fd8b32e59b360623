//! Seeing a request through, over as many connections as it takes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use executor::{Locks, wait_until};
use runtime::Tally;
use xseg::{Outcome, Request};

use crate::error::Failure;
use crate::location::Location;
use crate::objects::{Commons, Task};
use crate::rados::{BLOCKLISTED, Config};
use crate::seat::Seat;
use crate::session::Session;
use crate::{Error, store};

/// Over how many connections one request is tried. Each takeover of one of a host's volumes costs
/// it one, but only two servers that write under one lease would go on for ever.
const CONNECTIONS_PER_REQUEST: usize = 32;

#[derive(Debug)]
pub(crate) struct Blocker {
    location: Location,
    identity: u64,
    seat: Seat,
    session: RefCell<Rc<Session>>,
    reconnecting: Locks<()>,
    commons: Commons,
    pub(crate) tally: Tally,
    /// Attempts that have ended, one way or the other.
    pub(crate) reconnects: Cell<u64>,
    /// Set to have [`watch`](Self::watch) look at the cluster, which clears it when it is done.
    pub(crate) is_watching: Cell<bool>,
}

impl Blocker {
    pub(crate) fn new(location: Location, identity: u64, seat: Seat, session: Session) -> Self {
        let bell = &session.connection.bell;
        let (reconnecting, commons) = (bell.locks(1), Commons::new(bell));
        let (session, tally, reconnects) =
            (RefCell::new(Rc::new(session)), Tally::new("sosd", identity), Cell::new(0));
        let is_watching = Cell::new(false);
        Self {
            location,
            identity,
            seat,
            session,
            reconnecting,
            commons,
            tally,
            reconnects,
            is_watching,
        }
    }

    pub(crate) fn session(&self) -> Rc<Session> {
        self.session.borrow().clone()
    }

    /// The blocklist shuts out a whole connection, though only one of its volumes may have been
    /// taken over. Each request is then tried again on a new one, which checks its lease anew.
    pub(crate) async fn serve(&self, request: Request) -> (Request, Outcome) {
        let result = self.try_connections(&request).await;
        let outcome = self.tally.record(request.header(), &request.object(), result);
        (request, outcome)
    }

    async fn try_connections(&self, request: &Request) -> Result<u64, Failure> {
        let left_unsettled = Cell::new(false);
        for _ in 0..CONNECTIONS_PER_REQUEST {
            let session = self.session();
            let result = Task::new(&self.commons, &session, request, &left_unsettled).run().await;
            if result != Err(BLOCKLISTED.into()) || !self.replace(&session).await {
                return result;
            }
        }
        Err(Failure::Hounded)
    }

    /// Ends the writes that librados holds back while the pool is full, since flushes, lease
    /// changes and a stop wait for them. One that is merely cancelled could still take effect,
    /// after a later one. So their connection is blocklisted and replaced, and they are refused on
    /// the next.
    pub(crate) async fn watch(&self) {
        loop {
            wait_until(|| self.is_watching.get()).await;
            let session = self.session();
            let connection = &session.connection;
            if connection.has_changes_needing_room() {
                match self.commons.space.probe(connection).await {
                    Ok(true) if connection.has_changes_needing_room() => {
                        tracing::warn!(
                            "the pool is full; withdrawing the writes that wait for room"
                        );
                        self.replace(&session).await;
                    }
                    Err(BLOCKLISTED) => _ = self.replace(&session).await,
                    // The next look tries again.
                    Ok(_) | Err(_) => {}
                }
            }
            self.is_watching.set(false);
        }
    }

    /// Returns whether there is a newer session than `lost`. Those who wait for one attempt to
    /// make it share its outcome.
    async fn replace(&self, lost: &Rc<Session>) -> bool {
        let is_replaced = || !Rc::ptr_eq(lost, &self.session.borrow());
        let attempts = self.reconnects.get();
        let _guard = self.reconnecting.lock(()).await;
        if !is_replaced() && self.reconnects.get() == attempts {
            // Boxed, or each slot would be as large as this rare step.
            match Box::pin(self.reconnect(lost)).await {
                Ok(session) => {
                    tracing::warn!("{} is blocklisted; reconnected", lost.connection.address);
                    lost.connection.retire();
                    self.session.replace(Rc::new(session));
                }
                Err(error) => tracing::warn!("cannot reconnect: {error}"),
            }
            self.reconnects.set(attempts + 1);
        }
        is_replaced()
    }

    /// The new session makes sure that the lost one is shut out, and takes its seat.
    async fn reconnect(&self, lost: &Session) -> Result<Session, Error> {
        let (location, bell) = (&self.location, &lost.connection.bell);
        let connection = store::connect(Config::read()?, location, bell).await?;
        let identity = store::read_identity(&connection).await;
        if identity.map_err(Error::of("read the header of", location))? != Some(self.identity) {
            return Err(Error::NoStore(location.to_string()));
        }
        let seated = self.seat.take_from(&connection, vec![lost.connection.address.clone()]);
        let ousted = seated.await.map_err(Error::of("serve", location))?;
        Ok(Session::new(connection, &ousted))
    }
}
