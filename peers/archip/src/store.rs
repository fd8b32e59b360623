//! `--store`: where the objects are kept, and the blocker that serves them.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use xseg::Segment;

/// The port of a blocker that this program runs.
pub(crate) const BLOCKER: &str = "blocker";
/// The port of the cache.
pub(crate) const CACHED: &str = "cached";
/// The port of a standby for other hosts' caches.
pub(crate) const STANDBY: &str = "standby";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    Directory(PathBuf),
    /// Its URL, with no slash at the end.
    Rados(String),
    /// Another peer of the run directory.
    Port(String),
}

/// Whether a store that does not exist is an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IfAbsent {
    Create,
    Fail,
}

/// A blocker's threads, which stop when this is dropped.
pub(crate) type Blocker = Box<dyn Send>;

impl Location {
    /// The store that was given, or else the user's own.
    pub(crate) fn or_default(given: Option<&Self>) -> anyhow::Result<Self> {
        given.cloned().map_or_else(|| runtime::default_store_dir().map(Self::Directory), Ok)
    }

    /// The port that answers for the store.
    pub(crate) fn port(&self) -> &str {
        match self {
            Self::Port(name) => name,
            _ => BLOCKER,
        }
    }

    /// A spelling that two processes agree on, whatever their working directories.
    pub(crate) fn canonical(&self) -> String {
        match self {
            Self::Directory(path) => absolute(path),
            _ => self.to_string(),
        }
    }

    /// Equal in two processes only if they mean one store. Two clusters may have pools of one name.
    pub(crate) fn key(&self) -> String {
        let cluster = std::env::var_os("CEPH_CONF").filter(|_| matches!(self, Self::Rados(_)));
        let cluster = cluster.map(|path| format!(" of {}", absolute(path.as_ref())));
        self.canonical() + &cluster.unwrap_or_default() + &self.cluster_arguments()
    }

    /// The words of `CEPH_ARGS` that choose a cluster, with a file's path made absolute.
    fn cluster_arguments(&self) -> String {
        let line = std::env::var("CEPH_ARGS").ok().filter(|_| matches!(self, Self::Rados(_)));
        let line = line.unwrap_or_default();
        let words: Vec<_> = line.split(|c: char| c.is_whitespace() || c == '=').collect();
        let choice = |pair: &[&str]| match *pair {
            ["-c" | "--conf", file] => Some(format!(" of {}", absolute(file.as_ref()))),
            ["--cluster", name] => Some(format!(" of cluster {name}")),
            _ => None,
        };
        words.windows(2).filter_map(choice).collect()
    }

    /// What the blocker finds wrong with its own records. Another peer cannot be asked.
    pub(crate) fn check(&self) -> anyhow::Result<Vec<String>> {
        fn lines(problems: Vec<impl ToString>) -> Vec<String> {
            problems.iter().map(ToString::to_string).collect()
        }
        Ok(match self {
            Self::Directory(path) => lines(filed::Store::open_existing(path)?.check()),
            Self::Rados(url) => lines(sosd::Store::open_existing(url)?.check()),
            Self::Port(_) => Vec::new(),
        })
    }

    /// Serves the store on its [port](Self::port), unless that is another peer's job.
    pub(crate) fn start(
        &self,
        segment: &Segment,
        delay: Duration,
        if_absent: IfAbsent,
    ) -> anyhow::Result<Option<Blocker>> {
        Ok(match self {
            Self::Directory(path) => {
                let store = match if_absent {
                    IfAbsent::Create => filed::Store::open(path)?,
                    IfAbsent::Fail => filed::Store::open_existing(path)?,
                };
                Some(Box::new(filed::Filed::start(store, segment, BLOCKER, delay)?))
            }
            Self::Rados(url) => {
                let store = match if_absent {
                    IfAbsent::Create => sosd::Store::open(url)?,
                    IfAbsent::Fail => sosd::Store::open_existing(url)?,
                };
                Some(Box::new(sosd::Sosd::start(store, segment, BLOCKER, delay)?))
            }
            Self::Port(_) => None,
        })
    }
}

fn absolute(path: &Path) -> String {
    path.canonicalize().as_deref().unwrap_or(path).display().to_string()
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(name) = text.strip_prefix("port:") {
            let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
            return match (1..=32).contains(&name.len()) && name.bytes().all(allowed) {
                true => Ok(Self::Port(name.to_owned())),
                false => Err(xseg::Error::PortName(name.to_owned()).to_string()),
            };
        }
        let path = text.strip_prefix("rados://").map(|path| path.trim_end_matches('/'));
        let is_sound =
            |path: &&str| path.split('/').count() <= 2 && !path.split('/').any(str::is_empty);
        if let Some(path) = path.filter(is_sound) {
            return Ok(Self::Rados(format!("rados://{path}")));
        }
        // A mistyped scheme must not become a new, empty store in the working directory.
        if text.is_empty() || text.contains("://") || text.starts_with("rados:") {
            return Err("expected a directory, rados://POOL[/NAMESPACE] or port:NAME".to_owned());
        }
        Ok(Self::Directory(text.into()))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => path.display().fmt(f),
            Self::Rados(url) => url.fmt(f),
            Self::Port(name) => write!(f, "port:{name}"),
        }
    }
}
