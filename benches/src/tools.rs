//! The outside programs that experiments need.

use std::io::ErrorKind;

use anyhow::{Context, Result, bail, ensure};

use crate::lab::tool;
use crate::postgres;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tool {
    Fio,
    Nbdkit,
    QemuNbd,
    StorageDaemon,
    Ceph,
    Rbd,
    Nbdfuse,
    Postgres,
}

impl Tool {
    /// Its name and version. One that is missing is an error that names the Debian packages.
    pub(crate) fn version(self) -> Result<String> {
        let (program, packages) = match self {
            Self::Fio => ("fio", "fio"),
            Self::Nbdkit => ("nbdkit", "nbdkit"),
            Self::QemuNbd => ("qemu-nbd", "qemu-utils"),
            Self::StorageDaemon => ("qemu-storage-daemon", "qemu-system-common"),
            Self::Ceph => ("ceph-osd", "ceph-mon, ceph-osd and ceph-common"),
            Self::Rbd => ("rbd", "ceph-common"),
            Self::Nbdfuse => ("nbdfuse", "libnbd-bin and fuse3"),
            Self::Postgres => ("postgres", "postgresql"),
        };
        let path = if self == Self::Postgres { postgres::program(program) } else { program.into() };
        let printed = match tool(path).arg("--version").output() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("{program} is missing; install {packages}")
            }
            output => output.with_context(|| format!("cannot run {program}"))?.stdout,
        };
        if self == Self::Rbd {
            let help = tool("qemu-img").arg("--help").output();
            let has_driver =
                help.is_ok_and(|it| String::from_utf8_lossy(&it.stdout).contains(" rbd "));
            ensure!(has_driver, "QEMU has no RBD driver; install qemu-utils and qemu-block-extra");
        }
        let printed = String::from_utf8_lossy(&printed);
        let mut words = printed.split([' ', '-', '\n']);
        let version = words.find(|word| word.starts_with(|first: char| first.is_ascii_digit()));
        Ok(format!("{program} {}", version.with_context(|| format!("{program} tells no version"))?))
    }
}
