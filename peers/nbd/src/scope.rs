//! A listener that offers one volume, and nothing else.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// The one volume that a listener's clients can see and open.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Export {
    /// The volume's id.
    pub id: u64,
    /// A name that clients may ask for, beside the empty name and the volume's present one.
    pub name: String,
    /// Whether clients are kept from changing the volume.
    pub read_only: bool,
    /// What clients are told as the export's description.
    pub description: Option<String>,
}

impl Export {
    /// A writable export with no description.
    pub fn new(id: u64, name: impl Into<String>) -> Self {
        Self { id, name: name.into(), read_only: false, description: None }
    }
}

/// What a listener of one export shares with its connections.
#[derive(Debug)]
pub(crate) struct Scope {
    pub(crate) export: Export,
    pub(crate) connections: AtomicUsize,
    is_revoked: AtomicBool,
}

impl Scope {
    pub(crate) fn new(export: Export) -> Self {
        Self { export, connections: AtomicUsize::new(0), is_revoked: AtomicBool::new(false) }
    }

    /// Marks the connections for closing.
    pub(crate) fn revoke(&self) {
        self.is_revoked.store(true, SeqCst);
    }

    pub(crate) fn is_revoked(&self) -> bool {
        self.is_revoked.load(SeqCst)
    }
}
