//! Serving a store on a port.

use std::pin::pin;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use executor::wait_until;
use runtime::Shutdown;
use rustix::io::Errno;
use xseg::{Port, PortId, PortOptions, Runner, Segment};

use crate::blocker::Blocker;
use crate::front::Front;
use crate::oid::Oid;
use crate::seat::{self, Seat};
use crate::session::Session;
use crate::store::patiently;
use crate::{Error, Store};

/// How many requests are served at once. The rest wait in line.
pub(crate) const SLOTS: usize = 256;
/// How long a stop waits for the cluster. A busy OSD can take seconds over a durable write.
const STOP_TIME: Duration = Duration::from_secs(10);

/// A store being served, on a thread of its own.
///
/// Dropping it stops the thread, and leaves unanswered requests to the port's next peer. That
/// takes ten seconds at most. If writes are still in flight then, the next peer shuts them out.
#[derive(Debug)]
pub struct Sosd {
    port: Port,
    shutdown: Shutdown,
    thread: Option<JoinHandle<()>>,
}

impl Sosd {
    /// Binds port `port_name` and serves `store` on it. Each request that reaches the cluster first
    /// waits for `delay`, side by side with the others.
    ///
    /// If the port's last peer did not stop cleanly, it is put on the blocklist first.
    pub fn start(
        store: Store,
        segment: &Segment,
        port_name: &str,
        delay: Duration,
    ) -> Result<Self, Error> {
        let identity = store.identity();
        let Store { location, connection, .. } = store;
        let has_predecessor = segment.find(port_name).is_some();
        let port = runtime::bind(segment, port_name, &PortOptions::default().identity(identity))?;
        // From here on a failure leaves the port's requests to a successor.
        let mut this = Self { port, shutdown: Shutdown::new(), thread: None };
        let endpoint = this.port.endpoint()?;
        this.shutdown.register(endpoint.waker());

        let errno = |error| Errno::from_io_error(&error).unwrap_or(Errno::IO);
        let failed = |error| Error::of("serve", &location)(errno(error));
        let seat = Seat::of(segment.run_dir(), port_name).map_err(failed)?;
        let holder = lease::holder_name(segment.run_dir()).map_err(failed)?;
        let unwritable = Error::of("write to", &location);
        // Without a predecessor here, whoever is in the seat of this name is on a twin host.
        if has_predecessor {
            let named = Oid::named_seat(&holder, port_name);
            patiently(&connection, seat::clear_named(&connection, &named)).map_err(&unwritable)?;
        }
        let ousted = patiently(&connection, seat.take(&connection)).map_err(&unwritable)?;
        if !ousted.is_empty() {
            tracing::info!("blocklisted {} to take a seat", ousted.join(" and "));
        }
        let session = Session::new(connection.clone(), &ousted);

        let (shutdown, there, bell) =
            (this.shutdown.clone(), location.clone(), connection.bell.clone());
        // Nothing is sent: it disconnects once the thread has allocated all that it needs.
        let (preparing, prepared) = mpsc::channel::<()>();
        let run = move || {
            let blocker = Blocker::new(there, identity, seat, session);
            let (watch, serve) = (pin!(blocker.watch()), |request| blocker.serve(request));
            let mut front = Front::new(endpoint, delay, &bell, &blocker, watch, serve);
            drop(preparing);
            // Next to a cluster's latency, spinning would save nothing and cost a processor.
            let runner = Runner::default().spin(Duration::ZERO);
            runner.run(&mut [&mut front], || shutdown.is_requested());
            let leave = async {
                wait_until(|| front.wind_down(Instant::now())).await;
                blocker.session().end().await
            };
            if bell.block_on(STOP_TIME, leave) != Ok(Ok(())) {
                tracing::info!("stopped without leaving the store; a successor will see to that");
            }
        };
        this.thread = Some(runtime::spawn("sosd", run).map_err(failed)?);
        let _ = prepared.recv();
        Ok(this)
    }

    /// The address to send requests to.
    pub fn port_id(&self) -> PortId {
        self.port.id()
    }
}

impl Drop for Sosd {
    fn drop(&mut self) {
        self.port.abandon();
        self.shutdown.request();
        // A thread that panicked has said so already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
