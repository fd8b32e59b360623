//! The peer that runs commands and closes idle volumes.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use executor::Tasks;
use xseg::{Endpoint, Event, Peer};

use crate::context::{Context, Task};
use crate::ops;
use crate::volume::Closing;
use crate::watch::Watch;

/// A cache that was restarted or plugged in learns the volumes' shares within this time.
const REMINDER: Duration = Duration::from_secs(1);

/// Carries out the commands given to [`Volumes`](crate::Volumes). Run it on any thread.
///
/// Dropping it without [`Volumes::shut_down`](crate::Volumes::shut_down) is like a crash: leases
/// stay held for the same holder to take back.
pub struct Manager {
    context: Arc<Context>,
    endpoint: Endpoint,
    tasks: Tasks<Task>,
    next_reminder: Option<Instant>,
    watch: Watch,
    /// Held by the task that brings the catalog's records of clients up to date, too.
    recording: Arc<()>,
}

impl Manager {
    pub(crate) fn new(context: Arc<Context>, endpoint: Endpoint) -> Self {
        let (next_reminder, watch, recording) = Default::default();
        Self { context, endpoint, tasks: Tasks::with_capacity(0), next_reminder, watch, recording }
    }

    /// Watches the store and the volumes' progress, and starts whatever that calls for.
    fn keep_watch(&mut self, now: Instant) {
        let context = &self.context;
        if self.watch.poll(context, now) {
            context.losses.lock().retain(|_, (_, until)| now < *until);
            context.open.lock().values().for_each(|volume| volume.state.lock().progress.tick(now));
        }
        if std::mem::take(&mut self.watch.is_called) && context.presence.lock().has_names() {
            context.spawn(ops::answer_roll_call(context.clone()));
        }
        let may_record = Arc::strong_count(&self.recording) == 1 && !context.stopping.load(SeqCst);
        if may_record && context.clients.lock().is_outdated(now) {
            let (context, recording) = (context.clone(), self.recording.clone());
            self.context.spawn(async move {
                ops::record_clients(&context).await;
                drop(recording);
            });
        }
    }

    /// Starts closing or recovering the volumes that need it, and reminds the cache of their shares.
    fn tend_volumes(&mut self, now: Instant) {
        let context = &self.context;
        let remind = self.next_reminder.is_none_or(|next| now >= next);
        if remind {
            self.next_reminder = Some(now + REMINDER);
        }
        for volume in context.open.lock().values() {
            let mut state = volume.state.lock();
            if state.settings.has_share() {
                if remind {
                    ops::send_share(context, volume.id, &state.settings);
                }
                context.desk.lock().wake_at(self.next_reminder.unwrap_or(now));
            }
            if state.lease_lost && !std::mem::replace(&mut state.is_lease_loss_logged, true) {
                tracing::warn!("{}", state.describe_lease_loss());
            }
            let needs_recovery = state.pool.successor.is_some() && !state.is_fenced();
            if needs_recovery && !std::mem::replace(&mut state.pool.is_recovering, true) {
                self.tasks.spawn((), Box::pin(ops::recover(context.clone(), volume.clone())));
                context.stirred.store(true, SeqCst);
            }
            if state.activity.clients > 0 || context.stopping.load(SeqCst) {
                continue;
            }
            let due = match state.closing {
                Closing::Started => continue,
                Closing::Retrying(when) => when,
                _ if state.written == state.flushed || state.lease_lost => now,
                Closing::Lingering(when) => when,
                Closing::No => {
                    state.closing = Closing::Lingering(now + context.config.linger);
                    now + context.config.linger
                }
            };
            let due = state.kept_until.map_or(due, |until| until.max(due));
            if now >= due {
                state.closing = Closing::Started;
                self.tasks.spawn((), Box::pin(ops::close_idle(context.clone(), volume.clone())));
                context.stirred.store(true, SeqCst);
            } else {
                context.desk.lock().wake_at(due);
            }
        }
    }
}

impl Peer for Manager {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        let mut desk = self.context.desk.lock();
        desk.now = Some(now);
        let mut stirred = desk.alarm.take_if(|alarm| now >= *alarm).is_some();
        drop(desk);
        while let Some(event) = self.endpoint.receive() {
            stirred = true;
            let Event::Reply(reply) = event else { continue };
            if Watch::owns(&reply) {
                self.watch.land(&self.context, reply);
            } else if let Some(slot) = self.context.desk.lock().replies.get_mut(&reply.tag) {
                *slot = Some(reply);
            }
        }
        // A stop can take minutes, and the server must show all that time that it is alive.
        self.keep_watch(now);
        self.tend_volumes(now);
        stirred |= self.context.stirred.swap(false, SeqCst);
        if stirred {
            for task in self.context.inbox.lock().iter_mut().flat_map(std::mem::take) {
                self.tasks.spawn((), task);
            }
            self.tasks.poll_all(drop);
        }
        self.context.desk.lock().sender.flush();
        stirred
    }

    fn deadline(&self) -> Option<Instant> {
        self.context.desk.lock().alarm
    }
}

impl Drop for Manager {
    fn drop(&mut self) {
        let never_started = self.context.inbox.lock().take();
        drop(never_started);
    }
}

impl fmt::Debug for Manager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manager").field("tasks", &self.tasks.len()).finish_non_exhaustive()
    }
}
