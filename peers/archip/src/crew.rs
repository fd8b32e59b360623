//! Threads that run peers until they are told to stop.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use runtime::Shutdown;
use xseg::{Peer, Runner};

/// The peers of one thread, in the order in which it polls them.
pub(crate) type Team = Vec<Box<dyn Peer + Send>>;

/// Dropping it stops its threads, and drops their peers.
#[derive(Default)]
pub(crate) struct Crew {
    halt: Shutdown,
    threads: Vec<JoinHandle<()>>,
}

impl Crew {
    /// One peer on a thread that does not spin.
    pub(crate) fn quiet(name: &str, peer: impl Peer + Send + 'static) -> anyhow::Result<Self> {
        let mut crew = Self::default();
        crew.spawn(name, Duration::ZERO, vec![Box::new(peer)])?;
        Ok(crew)
    }

    pub(crate) fn spawn(
        &mut self,
        name: &str,
        spin: Duration,
        mut team: Team,
    ) -> anyhow::Result<()> {
        let halt = self.halt.clone();
        team.iter_mut().for_each(|peer| halt.register(peer.endpoint().waker()));
        let work = move || {
            let mut peers: Vec<_> = team.iter_mut().map(|peer| &mut **peer as _).collect();
            let run = || Runner::default().spin(spin).run(&mut peers, || halt.is_requested());
            // Unwinding would answer the peers' requests. A successor expects what a kill leaves.
            if catch_unwind(AssertUnwindSafe(run)).is_err() {
                std::process::abort();
            }
        };
        self.threads.push(runtime::spawn(name, work).context("cannot start a thread")?);
        Ok(())
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.halt.request();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
