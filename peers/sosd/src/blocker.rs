//! Seeing a request through, over as many connections as it takes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use runtime::Tally;
use xseg::{Outcome, Request};

use crate::location::Location;
use crate::objects::{Commons, Task};
use crate::rados::{BLOCKLISTED, Config};
use crate::session::Session;
use crate::wait::Turns;
use crate::{Error, store};

#[derive(Debug)]
pub(crate) struct Blocker {
    location: Location,
    identity: u64,
    session: RefCell<Rc<Session>>,
    reconnecting: Turns,
    commons: Commons,
    pub(crate) tally: Tally,
    /// Attempts that have ended, one way or the other.
    pub(crate) reconnects: Cell<u64>,
}

impl Blocker {
    pub(crate) fn new(location: Location, identity: u64, session: Session) -> Self {
        let bell = &session.connection.bell;
        let (reconnecting, commons) = (Turns::new(1, bell.clone()), Commons::new(bell));
        let (session, tally, reconnects) =
            (RefCell::new(Rc::new(session)), Tally::new("sosd", identity), Cell::new(0));
        Self { location, identity, session, reconnecting, commons, tally, reconnects }
    }

    pub(crate) fn session(&self) -> Rc<Session> {
        self.session.borrow().clone()
    }

    /// The blocklist shuts out a whole connection, though only one of its volumes may have been
    /// taken over. Each request is then tried again on a new one, which checks its lease anew.
    pub(crate) async fn serve(&self, request: Request) -> (Request, Outcome) {
        let result = loop {
            let session = self.session();
            let result = Task::new(&self.commons, &session, &request).run().await;
            if result != Err(BLOCKLISTED.into()) || !self.replace(&session).await {
                break result;
            }
        };
        let outcome = self.tally.record(request.header(), &request.object(), result);
        (request, outcome)
    }

    /// Returns whether there is a newer session than `lost`. Those who wait for one attempt to
    /// make it share its outcome.
    async fn replace(&self, lost: &Rc<Session>) -> bool {
        let is_replaced = || !Rc::ptr_eq(lost, &self.session.borrow());
        let attempts = self.reconnects.get();
        let _turn = self.reconnecting.take(0).await;
        if !is_replaced() && self.reconnects.get() == attempts {
            // Boxed, or each slot would be as large as this rare step.
            match Box::pin(self.reconnect(lost)).await {
                Ok(session) => {
                    tracing::warn!("{} was blocklisted; reconnected", lost.connection.address);
                    self.session.replace(Rc::new(session));
                }
                Err(error) => tracing::warn!("blocklisted, and cannot reconnect: {error}"),
            }
            self.reconnects.set(attempts + 1);
        }
        is_replaced()
    }

    /// The new session finds the lost one in the seat, and makes sure that it stays shut out.
    async fn reconnect(&self, lost: &Session) -> Result<Session, Error> {
        let (location, bell) = (&self.location, &lost.connection.bell);
        let connection = store::connect(Config::read()?, location, bell).await?;
        let identity = store::read_identity(&connection).await;
        if identity.map_err(Error::of("read the header of", location))? != Some(self.identity) {
            return Err(Error::NoStore(location.to_string()));
        }
        Session::begin(connection, lost.seat.clone()).await.map_err(Error::of("serve", location))
    }
}
