//! Seeing a request through, over as many connections as it takes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use runtime::Throttle;
use xseg::{Fault, Outcome, Request};

use crate::error::Failure;
use crate::location::Location;
use crate::objects::{Commons, Task};
use crate::rados::{BLOCKLISTED, Config};
use crate::session::Session;
use crate::wait::Turns;
use crate::{Error, store};

/// What has happened since the start.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub(crate) served: Cell<u64>,
    pub(crate) failed: Cell<u64>,
    pub(crate) last_fault: Cell<Option<Fault>>,
    /// Attempts that have ended, one way or the other.
    pub(crate) reconnects: Cell<u64>,
}

#[derive(Debug)]
pub(crate) struct Blocker {
    location: Location,
    pub(crate) identity: u64,
    session: RefCell<Rc<Session>>,
    reconnecting: Turns,
    commons: Commons,
    pub(crate) tally: Tally,
    throttle: Throttle,
}

impl Blocker {
    pub(crate) fn new(location: Location, identity: u64, session: Session) -> Self {
        let bell = &session.connection.bell;
        let (reconnecting, commons) = (Turns::new(1, bell.clone()), Commons::new(bell));
        let (session, tally, throttle) =
            (RefCell::new(Rc::new(session)), Tally::default(), Throttle::default());
        Self { location, identity, session, reconnecting, commons, tally, throttle }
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
        self.count(&request, result);
        (request, result.map_err(Failure::fault))
    }

    /// Returns whether there is a newer session than `lost`. Those who wait for one attempt to
    /// make it share its outcome.
    async fn replace(&self, lost: &Rc<Session>) -> bool {
        let is_replaced = || !Rc::ptr_eq(lost, &self.session.borrow());
        let attempts = self.tally.reconnects.get();
        let _turn = self.reconnecting.take(0).await;
        if !is_replaced() && self.tally.reconnects.get() == attempts {
            // Boxed, or each slot would be as large as this rare step.
            match Box::pin(self.reconnect(lost)).await {
                Ok(session) => {
                    tracing::warn!("{} was blocklisted; reconnected", lost.connection.address);
                    self.session.replace(Rc::new(session));
                }
                Err(error) => tracing::warn!("blocklisted, and cannot reconnect: {error}"),
            }
            self.tally.reconnects.set(attempts + 1);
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

    fn count(&self, request: &Request, result: Result<u64, Failure>) {
        self.tally.served.update(|count| count + 1);
        let Err(failure) = result else { return };
        // These are answers like any other.
        if matches!(failure.fault(), Fault::NotFound | Fault::Busy | Fault::Conflict) {
            return;
        }
        self.tally.failed.update(|count| count + 1);
        self.tally.last_fault.set(Some(failure.fault()));
        if let Some(suppressed) = self.throttle.admit(Instant::now()) {
            let (header, name) = (request.header(), request.object());
            let volume = format_args!("{:016x}", header.volume);
            tracing::warn!(volume, suppressed, "{:?} of {name:?} failed: {failure}", header.op);
        }
    }
}
