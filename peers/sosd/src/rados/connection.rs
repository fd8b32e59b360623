//! One client of the cluster, and the calls on it that block.

use std::ffi::{CStr, CString};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use rustix::io::{Errno, Result};

use super::api::{Api, Handle};
use super::{Config, checked};
use crate::Error;
use crate::location::Location;
use crate::wait::Bell;

/// An entry must outlast any pause of the client that it names. Ceph's default is one hour.
const BLOCKLIST_SECONDS: u32 = 365 * 24 * 3600;

/// A connected `rados_t`, and a `rados_ioctx_t` for the store's pool and namespace.
#[derive(Debug)]
pub(crate) struct Connection {
    pub(super) io: Handle,
    /// What the blocklist knows this client by. No other connection ever has it.
    pub(crate) address: String,
    pub(crate) is_erasure_coded: bool,
    /// How many changes with [`Room::Needed`](super::Room::Needed) are in flight.
    pub(super) needing_room: AtomicUsize,
    /// Whether it is known to be on the blocklist.
    pub(super) is_retired: AtomicBool,
    pub(crate) config: Config,
    /// Rung by each operation that ends. It is dropped after `config`, whose end stops the
    /// threads that ring it.
    pub(crate) bell: Arc<Bell>,
}

// SAFETY: any thread may use an I/O context, so long as none changes its settings.
unsafe impl Send for Connection {}
// SAFETY: as above.
unsafe impl Sync for Connection {}

impl Connection {
    /// Blocks, perhaps for minutes if no monitor answers.
    pub(crate) fn open(
        config: Config,
        location: &Location,
        bell: Arc<Bell>,
    ) -> std::result::Result<Self, Error> {
        let (api, cluster) = (config.api, config.cluster);
        // SAFETY: the handle is live.
        checked(unsafe { (api.connect)(cluster) })
            .map_err(|errno| Error::of_connect(&config, errno))?;
        let failed = Error::of("open", location);
        let address = address_of(&config).map_err(&failed)?;
        let mut io = ptr::null_mut();
        // SAFETY: the handle is connected, the name ends in NUL, and `io` can be written.
        match checked(unsafe { (api.ioctx_create)(cluster, location.pool.as_ptr(), &mut io) }) {
            Err(Errno::NOENT) => Err(Error::NoPool(location.pool.to_string_lossy().into_owned())),
            created => created.map_err(&failed),
        }?;
        let (is_erasure_coded, needing_room, is_retired) = Default::default();
        let mut this =
            Self { io, address, is_erasure_coded, needing_room, is_retired, config, bell };
        let mut appends_only = 0;
        // SAFETY: the context is live and not yet shared, and the name is copied.
        checked(unsafe {
            (api.ioctx_set_namespace)(io, location.namespace.as_ptr());
            (api.ioctx_pool_requires_alignment2)(io, &mut appends_only)
        })
        .map_err(&failed)?;
        if appends_only != 0 {
            return Err(Error::NoOverwrites(location.to_string()));
        }
        // The monitors refuse this question about a replicated pool.
        let pool = location.pool.to_string_lossy().replace('\\', r"\\").replace('"', r#"\""#);
        let question =
            format!(r#"{{"prefix":"osd pool get","pool":"{pool}","var":"erasure_code_profile"}}"#);
        this.is_erasure_coded = this.ask_monitors(question).is_ok();
        Ok(this)
    }

    /// Whether librados may be holding a change back for want of room.
    pub(crate) fn has_changes_needing_room(&self) -> bool {
        self.needing_room.load(Relaxed) > 0
    }

    /// Notes that this connection is on the blocklist, so that none of its changes can overwrite a
    /// later connection's. Those that librados holds back would never hear of that, and now end.
    pub(crate) fn retire(&self) {
        self.is_retired.store(true, Relaxed);
        self.bell.ring();
    }

    /// Puts the clients at `addresses` on the blocklist, and [catches up](Self::catch_up). That is
    /// needed even with no address: somebody else may have blocklisted a client only just now.
    pub(crate) async fn shut_out(self: &Arc<Self>, addresses: &[String]) -> Result<()> {
        let (this, addresses) = (self.clone(), addresses.to_vec());
        let work = move || {
            addresses.iter().try_for_each(|address| this.blocklist(address))?;
            this.catch_up()
        };
        self.bell.offload(work).await?
    }

    pub(super) fn api(&self) -> &'static Api {
        self.config.api
    }

    /// Blocks until the monitors have put the client at `address` on the blocklist.
    fn blocklist(&self, address: &str) -> Result<()> {
        // `rados_blocklist_add` sends the same, but hides some errors behind a second attempt.
        self.ask_monitors(format!(
            r#"{{"prefix":"osd blocklist","blocklistop":"add","addr":"{}","expire":{}.0}}"#,
            address.escape_default(),
            BLOCKLIST_SECONDS
        ))
    }

    /// Blocks until the monitors have carried out `command`, which is JSON.
    fn ask_monitors(&self, command: String) -> Result<()> {
        let command = CString::new(command).or(Err(Errno::INVAL))?;
        let (cluster, no_text, no_len) = (self.config.cluster, ptr::null_mut(), ptr::null_mut());
        let (commands, send) = ([command.as_ptr()], self.api().mon_command);
        // SAFETY: the handle is connected. There is one command and no input, and outputs that
        // are null are left out.
        checked(unsafe {
            send(cluster, commands.as_ptr(), 1, [].as_ptr(), 0, no_text, no_len, no_text, no_len)
        })
    }

    /// Whether this user may blocklist others. A monitor checks a command's permission before it
    /// reads the address, so asking with a malformed one finds out and changes nothing.
    pub(crate) fn may_blocklist(&self) -> Result<()> {
        match self.blocklist("permission-check/0") {
            Err(Errno::INVAL) => Ok(()),
            other => other,
        }
    }

    /// Blocks until this client has the newest OSD map. An OSD serves its operations only with a
    /// map as new, and so only once it refuses everybody who is on the blocklist by now.
    fn catch_up(&self) -> Result<()> {
        // SAFETY: the handle is connected.
        checked(unsafe { (self.api().wait_for_latest_osdmap)(self.config.cluster) })
    }

    /// Blocks while it lists the namespace, which makes the OSDs go through the whole pool.
    pub(crate) fn list(&self) -> Result<Vec<CString>> {
        let (api, mut list, mut oids) = (self.api(), ptr::null_mut(), Vec::new());
        // SAFETY: the context is live, and `list` can be written.
        checked(unsafe { (api.nobjects_list_open)(self.io, &mut list) })?;
        let end = loop {
            let (mut oid, unwanted) = (ptr::null(), ptr::null_mut());
            // SAFETY: the listing is open, and the last two outputs may be null.
            match checked(unsafe { (api.nobjects_list_next)(list, &mut oid, unwanted, unwanted) }) {
                // SAFETY: the name ends in NUL, and lives until the next call.
                Ok(()) => oids.push(unsafe { CStr::from_ptr(oid) }.to_owned()),
                Err(errno) => break errno,
            }
        };
        // SAFETY: the listing is open, and is not used again.
        unsafe { (api.nobjects_list_close)(list) };
        if end == Errno::NOENT { Ok(oids) } else { Err(end) }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: the context is live, and every operation borrowed it until it had ended.
        unsafe { (self.api().ioctx_destroy)(self.io) }
    }
}

fn address_of(config: &Config) -> Result<String> {
    let mut text = ptr::null_mut();
    // SAFETY: the handle is connected. On success `text` ends in NUL, and is ours to free.
    let address = unsafe {
        checked((config.api.getaddrs)(config.cluster, &mut text))?;
        let address = CStr::from_ptr(text).to_string_lossy().into_owned();
        (config.api.buffer_free)(text);
        address
    };
    // An entry without the number after the slash would shut out the whole host.
    let nonce = address.rsplit_once('/').and_then(|(_, nonce)| nonce.parse::<u64>().ok());
    if nonce.is_some_and(|nonce| nonce != 0) { Ok(address) } else { Err(Errno::ADDRNOTAVAIL) }
}
