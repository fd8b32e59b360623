//! The table of a running server's exports, and keeping its sockets and the store in line with it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use parking_lot::Mutex;

use super::access::Mode;
use super::export::{Export, ExportStatus, Record, Socket};
use super::gateways::{Gateways, OpenSocket};
use super::stored::StoredList;

const MAX_EXPORTS: usize = 1024;
/// How long a gateway is given to notice that a client has left.
const LEAVING_TIME: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(20);
/// How long work that no command waits for may wait for the store.
const BACKGROUND_PATIENCE: Duration = Duration::from_secs(10);

struct Entry {
    record: Record,
    /// The error says why the socket could not be made, once that has been tried.
    socket: Result<OpenSocket, Option<String>>,
}

/// Locks are taken in the order of the fields. Only `stored` is held while the store is waited for.
pub(crate) struct Exports {
    stored: Mutex<StoredList>,
    /// By socket. The error says why the stored list has yet to be read; until it has been, saving
    /// would lose it.
    entries: Mutex<Result<BTreeMap<String, Entry>, String>>,
    /// The socket of each change to `entries` that the store has yet to take, oldest first.
    unstored: Mutex<Vec<String>>,
    has_save_failed: AtomicBool,
    gateways: Gateways,
}

impl Exports {
    /// The table has no export until the first [`maintain`](Self::maintain).
    pub(crate) fn new(stored: StoredList, gateways: Gateways) -> Self {
        let entries = Mutex::new(Err("the server is starting".to_owned()));
        Self {
            stored: Mutex::new(stored),
            entries,
            unstored: Mutex::default(),
            has_save_failed: AtomicBool::new(false),
            gateways,
        }
    }

    pub(crate) fn gateways(&self) -> &Gateways {
        &self.gateways
    }

    fn with_entries<T>(
        &self,
        work: impl FnOnce(&mut BTreeMap<String, Entry>) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        work(self.entries.lock().as_mut().map_err(|problem| anyhow!(problem.clone()))?)
    }

    /// Does what has yet to succeed: reading the list, making sockets, and storing the list. It gives up
    /// early once `is_stopping`.
    pub(crate) fn maintain(&self, is_stopping: impl Fn() -> bool) {
        if self.entries.lock().is_err() {
            self.load();
        }
        let closed = self.with_entries(|entries| {
            entries.values_mut().for_each(|entry| self.close_if_unreachable(entry));
            Ok(Vec::from_iter(
                entries.iter().filter(|(_, it)| it.socket.is_err()).map(|it| it.0.clone()),
            ))
        });
        for socket in closed.iter().flatten().take_while(|_| !is_stopping()) {
            self.reopen(socket);
        }
        if !self.unstored.lock().is_empty() && !is_stopping() {
            // A failure shows among the problems.
            let _ = self.save(BACKGROUND_PATIENCE);
        }
    }

    fn load(&self) {
        let loaded = self.stored.lock().load(BACKGROUND_PATIENCE);
        let entry = |record: Record| {
            (record.export.socket.as_str().to_owned(), Entry { record, socket: Err(None) })
        };
        let loaded = loaded.map(|records| records.into_iter().map(entry).collect());
        let loaded = loaded.map_err(|error| format!("the exports are not offered: {error:#}"));
        let mut entries = self.entries.lock();
        if let Err(problem) = &loaded
            && entries.as_ref().err() != Some(problem)
        {
            tracing::warn!("{problem}");
        }
        loaded.iter().for_each(|loaded| self.announce(loaded));
        *entries = loaded;
    }

    /// Closes a socket that has lost its file and has no clients, so that it is made again.
    fn close_if_unreachable(&self, entry: &mut Entry) {
        if let Ok(open) = &entry.socket
            && self.gateways.has_lost_its_file(open)
            && self.gateways.close(open, false)
        {
            let socket = entry.record.export.socket.as_str();
            tracing::warn!("the export on {socket} has lost its socket's file, and makes another");
            entry.socket = Err(None);
        }
    }

    fn reopen(&self, socket: &str) {
        let mut entries = self.entries.lock();
        let entry = entries.as_mut().ok().and_then(|entries| entries.get_mut(socket));
        let Some(Entry { record, socket: state @ Err(_) }) = entry else { return };
        let opened = self.gateways.open(record).map_err(|error| Some(format!("{error:#}")));
        if let Err(new @ Some(cause)) = &opened
            && state.as_ref().err() != Some(new)
        {
            tracing::warn!("{}", closed(socket, cause));
        }
        *state = opened;
    }

    /// Stores the table as it is now. Changes that come together share one write.
    fn save(&self, patience: Duration) -> anyhow::Result<()> {
        let mut stored = self.stored.try_lock_for(patience).context("the store does not answer")?;
        // Counted first, so that the records have all of these changes.
        let changes = self.unstored.lock().len();
        if changes == 0 {
            return Ok(());
        }
        let records =
            self.with_entries(|all| Ok(all.values().map(|it| it.record.clone()).collect()))?;
        let saved = stored.save(records, patience);
        if saved.is_ok() {
            self.unstored.lock().drain(..changes);
        }
        self.has_save_failed.store(saved.is_err(), SeqCst);
        saved
    }

    /// Offers volume `volume_id` as `export` says. If the store fails, the socket is closed again.
    pub(crate) fn add(
        &self,
        volume_id: u64,
        export: Export,
        patience: Duration,
    ) -> anyhow::Result<ExportStatus> {
        let mut record = Record { volume_id, export };
        let status = self.with_entries(|entries| {
            let socket = record.export.socket.as_str();
            if let Some(known) = entries.keys().find(|known| Socket::is_same_file(known, socket)) {
                bail!("{known} is an export already; remove it first");
            }
            ensure!(entries.len() < MAX_EXPORTS, "a server has at most {MAX_EXPORTS} exports");
            let open = self.gateways.open(&record)?;
            if let Some(address) = open.tcp_address() {
                record.export.socket = Socket::NbdTcp(address);
            }
            let warning = self.gateways.warning_on_adding(&open);
            let entry = Entry { record, socket: Ok(open) };
            let status =
                ExportStatus { warning, ..self.describe(&entry, Some(&entry.record.export.name)) };
            entries.insert(status.socket.clone(), entry);
            self.note_change(entries, [status.socket.clone()]);
            Ok(status)
        })?;
        if let Err(error) = self.save(patience) {
            self.close_where(|socket, entry| {
                *socket == status.socket && entry.record.volume_id == volume_id
            });
            bail!("cannot store the export, so it is not added: {error:#}");
        }
        Ok(status)
    }

    /// Closes the export on `socket` at once, and then waits for the store.
    pub(crate) fn remove(
        &self,
        socket: &str,
        force: bool,
        patience: Duration,
    ) -> anyhow::Result<ExportStatus> {
        let known = self.with_entries(|entries| Ok(Vec::from_iter(entries.keys().cloned())))?;
        let Some(socket) = Socket::find(socket, &known) else {
            // The retry of a removal must not pass for done while the store lacks it.
            let unstored = self.unstored.lock().clone();
            if Socket::find(socket, &unstored).is_some() {
                self.save_removal(patience)?;
            }
            bail!(no_export(socket));
        };
        let deadline = Instant::now() + LEAVING_TIME;
        let status = loop {
            if let Some(status) = self.close(socket, force)? {
                break status;
            }
            ensure!(
                Instant::now() < deadline,
                "the export on {socket} is in use; disconnect its clients first, or use --force"
            );
            std::thread::sleep(RETRY);
        };
        self.save_removal(patience).map(|()| status)
    }

    /// Removes the exports of a volume that has been removed.
    pub(crate) fn remove_all_of(&self, volume_id: u64, patience: Duration) -> anyhow::Result<()> {
        for socket in self.close_where(|_, entry| entry.record.volume_id == volume_id) {
            tracing::info!("removed the export on {socket} with its volume");
        }
        self.save_removal(patience)
    }

    /// Closes and drops the exports that `is_unwanted` picks, and returns their sockets.
    fn close_where(&self, is_unwanted: impl Fn(&String, &Entry) -> bool) -> Vec<String> {
        let Ok(entries) = &mut *self.entries.lock() else { return Vec::new() };
        let close = |(socket, entry): (String, Entry)| {
            entry.socket.iter().for_each(|open| _ = self.gateways.close(open, true));
            socket
        };
        let closed = Vec::from_iter(
            entries.extract_if(.., |socket, entry| is_unwanted(socket, entry)).map(close),
        );
        if !closed.is_empty() {
            self.note_change(entries, closed.clone());
        }
        closed
    }

    /// Has the table stored by the next [`save`](Self::save).
    fn note_change(
        &self,
        entries: &BTreeMap<String, Entry>,
        sockets: impl IntoIterator<Item = String>,
    ) {
        self.announce(entries);
        self.unstored.lock().extend(sockets);
    }

    fn announce(&self, entries: &BTreeMap<String, Entry>) {
        self.gateways.volumes.set_exported(entries.values().map(|entry| entry.record.volume_id));
    }

    /// Gives a change that the store has yet to take one more try, as the server stops.
    pub(crate) fn save_last_change(&self, patience: Duration) -> anyhow::Result<()> {
        if self.unstored.lock().is_empty() {
            return Ok(());
        }
        self.save(patience).map_err(|error| {
            let sockets = self.unstored_sockets();
            anyhow!(
                "the last change to the exports on {sockets} is not stored: {error:#}; look at \
                 `archip export list` after the next start"
            )
        })
    }

    fn unstored_sockets(&self) -> String {
        Vec::from_iter(BTreeSet::from_iter(self.unstored.lock().clone())).join(", ")
    }

    fn save_removal(&self, patience: Duration) -> anyhow::Result<()> {
        self.save(patience).context(
            "the export is closed, but would come back at a restart until the server has stored that",
        )
    }

    /// Closes an export and takes it out of the table. Returns `None` if it has clients, and `force` is
    /// not set.
    fn close(&self, socket: &str, force: bool) -> anyhow::Result<Option<ExportStatus>> {
        self.with_entries(|entries| {
            let entry = entries.get(socket).with_context(|| no_export(socket))?;
            let status = self.describe(entry, Some(&entry.record.export.name));
            if entry.socket.as_ref().is_ok_and(|open| !self.gateways.close(open, force)) {
                return Ok(None);
            }
            entries.remove(socket);
            self.note_change(entries, [socket.to_owned()]);
            Ok(Some(status))
        })
    }

    /// `name_of` gives a volume's present name.
    pub(crate) fn list<'a>(
        &self,
        name_of: impl Fn(u64) -> Option<&'a str>,
    ) -> anyhow::Result<Vec<ExportStatus>> {
        let describe = |entry: &Entry| self.describe(entry, name_of(entry.record.volume_id));
        self.with_entries(|entries| Ok(entries.values().map(describe).collect()))
    }

    /// The id of the volume that is exported on `socket`, however that is spelled.
    pub(crate) fn volume_on(&self, socket: &str) -> anyhow::Result<Option<u64>> {
        let known = self.with_entries(|entries| Ok(Vec::from_iter(entries.keys().cloned())))?;
        let Some(socket) = Socket::find(socket, &known) else { return Ok(None) };
        self.with_entries(|entries| Ok(entries.get(socket).map(|entry| entry.record.volume_id)))
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.entries.lock().as_ref().is_ok_and(|entries| !entries.is_empty())
    }

    /// What is wrong with the exports, one sentence each.
    pub(crate) fn problems(&self) -> Vec<String> {
        let mut problems = match &*self.entries.lock() {
            Ok(entries) => entries.values().filter_map(|it| self.problem(it)).collect(),
            Err(problem) => vec![problem.clone()],
        };
        if self.has_save_failed.load(SeqCst) {
            let sockets = self.unstored_sockets();
            problems
                .push(format!("the store has yet to take a change to the exports on {sockets}"));
        }
        problems
    }

    pub(crate) fn problem_on(&self, socket: &str) -> Option<String> {
        self.problem(self.entries.lock().as_ref().ok()?.get(socket)?)
    }

    fn problem(&self, entry: &Entry) -> Option<String> {
        let cause = match &entry.socket {
            Ok(open) => self.gateways.refusal(open),
            Err(cause) => cause.clone(),
        };
        Some(closed(entry.record.export.socket.as_str(), &cause?))
    }

    fn describe(&self, entry: &Entry, volume: Option<&str>) -> ExportStatus {
        let Entry { record, socket } = entry;
        let (export, open) = (&record.export, socket.as_ref().ok());
        let is_vhost_user = matches!(export.socket, Socket::VhostUser(_));
        ExportStatus {
            socket: export.socket.as_str().to_owned(),
            protocol: if is_vhost_user { "vhost-user" } else { "nbd" }.to_owned(),
            uri: open.and_then(|open| open.uri.clone()),
            volume: volume.map(str::to_owned),
            volume_id: record.volume_id,
            read_only: export.read_only,
            serial: export.serial.clone(),
            owner: export.owner.clone(),
            mode: export.socket.path().map(|_| export.mode.unwrap_or(Mode::DEFAULT).to_string()),
            clients: open.map_or(0, |open| self.gateways.clients(open)),
            problem: self.problem(entry),
            warning: open.and_then(|open| open.warning.clone()),
        }
    }
}

fn no_export(socket: &str) -> String {
    format!("there is no export on {socket}; `archip export list` shows those that exist")
}

fn closed(socket: &str, cause: &str) -> String {
    format!("the export on {socket} is closed: {cause}")
}
