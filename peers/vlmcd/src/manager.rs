//! The peer that runs commands, and starts the background work on open volumes.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use executor::Tasks;
use xseg::{Endpoint, Event, Peer};

use crate::context::{Context, Task};
use crate::hot_list_writer::HotListWriter;
use crate::monitor::Monitor;
use crate::ops;
use crate::volume::{Closing, Masking, State};

/// How often the volumes' quotas and dirty limits are sent to the cache again. A cache that has
/// been restarted, or newly put in the path, learns them within this time.
const SHARE_INTERVAL: Duration = Duration::from_secs(1);

/// Carries out the commands given to [`Volumes`](crate::Volumes). Run it on any thread.
///
/// Dropping it without [`Volumes::shut_down`](crate::Volumes::shut_down) is like a crash: the
/// leases stay held, and the same holder can resume them.
pub struct Manager {
    context: Arc<Context>,
    endpoint: Endpoint,
    tasks: Tasks<Task>,
    /// When the volumes' shares are next sent to the cache.
    shares_due: Option<Instant>,
    monitor: Monitor,
    hot_lists: HotListWriter,
    /// The task that stores the client records holds a clone of this. So the reference count says
    /// whether that task is running.
    record_task: Arc<()>,
}

impl Manager {
    pub(crate) fn new(context: Arc<Context>, endpoint: Endpoint) -> Self {
        Self {
            context,
            endpoint,
            tasks: Tasks::with_capacity(0),
            shares_due: None,
            monitor: Monitor::default(),
            hot_lists: HotListWriter::new(),
            record_task: Arc::default(),
        }
    }

    /// Hands each reply to the monitor or to its command. Returns whether anything arrived.
    fn receive_replies(&mut self) -> bool {
        let mut has_received = false;
        while let Some(event) = self.endpoint.receive() {
            has_received = true;
            let Event::Reply(reply) = event else { continue };
            if Monitor::owns(&reply) {
                self.monitor.complete(&self.context, reply);
            } else if !self.hot_lists.complete(&reply) {
                self.context.manager_state.lock().deliver(reply);
            }
        }
        has_received
    }

    /// Polls the store for notices, answers a roll call, and does the housekeeping of each second.
    fn monitor_store(&mut self, now: Instant) {
        let context = &self.context;
        let is_new_period = self.monitor.poll(context, now);
        if is_new_period {
            context.loss_reports.lock().retain(|_, (_, expiry)| now < *expiry);
            context.awaiting_promotion.lock().retain(|_, expiry| now < *expiry);
            context.open.lock().values().for_each(|volume| volume.state.lock().stalls.tick(now));
        }
        if self.monitor.take_roll_call() {
            if context.liveness.lock().has_names() {
                context.spawn(ops::answer_roll_call(context.clone()));
            }
            context.spawn(ops::answer_mail(context.clone()));
        }
    }

    /// Starts storing the client records if they are out of date. A shutdown stores them itself.
    fn update_client_records(&self, now: Instant) {
        let is_running = Arc::strong_count(&self.record_task) > 1;
        if is_running || self.context.is_stopping() {
            return;
        }
        if self.context.clients.lock().needs_storing(now) {
            let (context, running) = (self.context.clone(), self.record_task.clone());
            self.context.spawn(async move {
                ops::record_clients(&context).await;
                drop(running);
            });
        }
    }

    /// Sends the volumes' shares to the cache, and starts the tasks that they need.
    fn maintain_volumes(&mut self, now: Instant) {
        let context = &self.context;
        let are_shares_due = self.shares_due.is_none_or(|due| now >= due);
        if are_shares_due {
            self.shares_due = Some(now + SHARE_INTERVAL);
        }
        for volume in context.open.lock().values() {
            let mut state = volume.state.lock();
            let top = state.map.top().id;
            context.upkeep.lock().collect(top, &mut state.newly_hidden, now);
            if state.masking == Masking::Wanted {
                state.masking = Masking::Asked;
                self.tasks.spawn((), Box::pin(ops::allow_masks(context.clone(), volume.clone())));
                context.request_poll();
            }
            if state.settings.has_share() {
                // Those that find no request now are sent when the others' replies come.
                state.is_share_due = (state.is_share_due || are_shares_due)
                    && !ops::send_share(context, volume.id, &state.settings);
                context.manager_state.lock().wake_at(self.shares_due.unwrap_or(now));
            }
            if state.lease_lost && !state.is_lease_loss_logged {
                state.is_lease_loss_logged = true;
                tracing::warn!("{}", state.describe_lease_loss());
            }
            let can_recover = state.pool.needs_recovery() && !state.is_fenced();
            if can_recover && !state.pool.is_recovering {
                state.pool.is_recovering = true;
                self.tasks.spawn((), Box::pin(ops::recover(context.clone(), volume.clone())));
                context.request_poll();
            }
            if context.is_stopping() {
                continue;
            }
            if state.migration.is_due && !state.migration.is_followed && !state.is_fenced() {
                state.migration.is_followed = true;
                self.tasks.spawn((), Box::pin(ops::follow(context.clone(), volume.clone())));
                context.request_poll();
            }
            if state.migration.has_had_client && state.hot_ranges.begin_reading() {
                self.tasks.spawn((), Box::pin(ops::warm(context.clone(), volume.clone())));
                context.request_poll();
            }
            self.hot_lists.tend(context, volume, &mut state, now);
            if state.activity.clients > 0 {
                continue;
            }
            let Some(due) = schedule_close(&mut state, context.config.linger, now) else {
                continue;
            };
            if now >= due {
                state.closing = Closing::Started;
                self.tasks.spawn((), Box::pin(ops::close_idle(context.clone(), volume.clone())));
                context.request_poll();
            } else {
                context.manager_state.lock().wake_at(due);
            }
        }
    }

    /// Starts deleting in the background, if that is due.
    fn start_upkeep(&mut self, now: Instant) {
        let context = &self.context;
        if context.is_stopping() {
            return;
        }
        let work = context.upkeep.lock().begin(now);
        if let Some(work) = work {
            self.tasks.spawn((), Box::pin(ops::keep_up(context.clone(), work)));
            context.request_poll();
        }
        let due = context.upkeep.lock().due();
        due.inspect(|&due| context.manager_state.lock().wake_at(due));
    }

    fn poll_tasks(&mut self) {
        for task in self.context.new_tasks.lock().iter_mut().flat_map(std::mem::take) {
            self.tasks.spawn((), task);
        }
        self.tasks.poll_all(drop);
    }
}

/// When to close a volume that has no clients, or `None` if it is being closed already. A volume
/// with unflushed writes first gets `linger` for them to drain.
fn schedule_close(state: &mut State, linger: Duration, now: Instant) -> Option<Instant> {
    let has_writes_to_drain = state.writes_completed != state.writes_flushed && !state.lease_lost;
    let due = match state.closing {
        Closing::Started => return None,
        Closing::Retrying(when) => when,
        _ if !has_writes_to_drain => now,
        Closing::Lingering(when) => when,
        Closing::No => {
            state.closing = Closing::Lingering(now + linger);
            now + linger
        }
    };
    Some(due).max(state.keep_open_until).max(state.migration.invited_until)
}

impl Peer for Manager {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        let is_deadline_over = self.context.manager_state.lock().advance_clock(now);
        let has_received = self.receive_replies();
        // Monitoring goes on during a shutdown. That can take minutes, and a server that did not
        // answer roll calls meanwhile would be taken for dead.
        self.monitor_store(now);
        self.update_client_records(now);
        self.maintain_volumes(now);
        self.start_upkeep(now);
        let is_requested = self.context.take_poll_request();
        let tasks_may_progress = is_deadline_over || has_received || is_requested;
        if tasks_may_progress {
            self.poll_tasks();
        }
        self.context.manager_state.lock().sender.flush();
        tasks_may_progress
    }

    fn deadline(&self) -> Option<Instant> {
        self.context.manager_state.lock().deadline()
    }
}

impl Drop for Manager {
    fn drop(&mut self) {
        // Dropping a command answers it with `Error::Stopping`. That happens outside the mutex.
        let never_started = self.context.new_tasks.lock().take();
        drop(never_started);
    }
}

impl fmt::Debug for Manager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manager").field("tasks", &self.tasks.len()).finish_non_exhaustive()
    }
}
