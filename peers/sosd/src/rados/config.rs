//! A cluster handle, configured the way that Ceph's own tools are.

use std::ffi::{CStr, CString};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{env, ptr};

use rustix::io::Errno;

use super::api::{Api, Handle};
use super::arguments::EarlyArguments;
use super::checked;
use super::exit::HANDLES;
use crate::Error;

const TIMEOUT_OPTION: &CStr = c"client_mount_timeout";
/// Ceph's own default, which is too long to keep a person waiting.
const CEPH_TIMEOUT_SECONDS: f64 = 300.0;
const TIMEOUT: Duration = Duration::from_secs(10);
const OPTION_BYTES: usize = 16 << 10;

/// What no configuration may change.
const FIXED: [(&CStr, &CStr); 4] = [
    // A write that timed out could still take effect, after the one that was sent in its place.
    (c"rados_osd_op_timeout", c"0"),
    (c"rados_mon_op_timeout", c"30"),
    // At these limits librados would block the thread that serves the port. We have our own.
    (c"objecter_inflight_ops", c"1000000"),
    (c"objecter_inflight_op_bytes", c"1000000000000"),
];

/// A `rados_t`.
#[derive(Debug)]
pub(crate) struct Config {
    pub(super) api: &'static Api,
    pub(super) cluster: Handle,
    /// Such as `client.admin`.
    pub(crate) user: String,
    /// How long each step of connecting may take.
    pub(crate) timeout: Duration,
}

// SAFETY: librados locks inside a cluster handle, which any thread may use.
unsafe impl Send for Config {}
// SAFETY: as above.
unsafe impl Sync for Config {}

impl Config {
    /// Reads the file that `CEPH_ARGS` names, or else `CEPH_CONF`, or else Ceph's usual files; and
    /// then `CEPH_ARGS`.
    pub(crate) fn read() -> Result<Self, Error> {
        let api = Api::get()?;
        let arguments = env::var_os("CEPH_ARGS").unwrap_or_default();
        let EarlyArguments { user, conf, cluster: cluster_name } =
            EarlyArguments::parse(&arguments.to_string_lossy())?;
        let c_string = |text: &str| CString::new(text).expect("no variable holds a NUL");
        let (name, mut cluster) = (c_string(&user), ptr::null_mut());
        let c_cluster_name = c_string(cluster_name.as_deref().unwrap_or("ceph"));
        // SAFETY: the strings end in NUL, and `cluster` can be written.
        checked(unsafe { (api.create2)(&mut cluster, c_cluster_name.as_ptr(), name.as_ptr(), 0) })
            .map_err(|_| Error::Config(format!("{user:?} is no name of a user")))?;
        HANDLES.fetch_add(1, SeqCst);
        let mut this = Self { api, cluster, user, timeout: TIMEOUT };

        // Whatever goes wrong is reported once, by us. `--log-to-stderr` still shows it all.
        this.set(c"err_to_stderr", c"false")?;
        let file = conf.as_deref().map(c_string);
        let file = file.as_deref().map_or(ptr::null(), CStr::as_ptr);
        // SAFETY: the handle is live. The path ends in NUL, or is null and stands for the usual
        // ones.
        let read = checked(unsafe { (api.conf_read_file)(cluster, file) });
        match (read, conf.map(Into::into).or_else(|| env::var_os("CEPH_CONF"))) {
            (Ok(()), _) => {}
            // The arguments alone may say enough.
            (Err(Errno::NOENT), None) if cluster_name.is_none() => {}
            (Err(errno), path) => {
                let usual = || format!("{}.conf", c_cluster_name.to_string_lossy()).into();
                let path = path.unwrap_or_else(usual);
                return Err(Error::Config(format!("cannot read {}: {errno}", path.display())));
            }
        }
        // SAFETY: the handle is live, and a null variable stands for `CEPH_ARGS`.
        checked(unsafe { (api.conf_parse_env)(cluster, ptr::null()) })
            .map_err(|errno| Error::Config(format!("cannot parse CEPH_ARGS: {errno}")))?;
        if this.monitors().is_empty() {
            return Err(Error::Config("it has no mon_host".to_owned()));
        }
        FIXED.iter().try_for_each(|(option, value)| this.set(option, value))?;
        let seconds = this.get(TIMEOUT_OPTION).parse().ok();
        let seconds = seconds.filter(|&it: &f64| it > 0.0 && it != CEPH_TIMEOUT_SECONDS);
        this.timeout = seconds.map_or(TIMEOUT, |it| Duration::from_secs_f64(it.min(1e6)));
        Ok(this)
    }

    /// Where the cluster is said to be.
    pub(crate) fn monitors(&self) -> String {
        self.get(c"mon_host")
    }

    fn get(&self, option: &CStr) -> String {
        let mut value = vec![0; OPTION_BYTES];
        // SAFETY: the handle is live, and `value` has that length. A failure leaves it empty.
        unsafe {
            (self.api.conf_get)(self.cluster, option.as_ptr(), value.as_mut_ptr(), value.len())
        };
        CStr::from_bytes_until_nul(&value).unwrap_or_default().to_string_lossy().into_owned()
    }

    fn set(&self, option: &CStr, value: &CStr) -> Result<(), Error> {
        // SAFETY: the handle is live, and the strings end in NUL.
        checked(unsafe { (self.api.conf_set)(self.cluster, option.as_ptr(), value.as_ptr()) })
            .map_err(|errno| Error::Config(format!("cannot set {option:?}: {errno}")))
    }
}

impl Drop for Config {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and nothing that was made from it is left.
        unsafe { (self.api.shutdown)(self.cluster) };
        HANDLES.fetch_sub(1, SeqCst);
    }
}
