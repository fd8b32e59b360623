//! The thesis's fio job on RADOS, in each of its configurations, beside librbd.

use anyhow::Result;
use runtime::format_size;

use super::{IOPS, MICROS};
use crate::baselines::qemu_nbd_on_rbd;
use crate::ceph::Cluster;
use crate::fio::Fio;
use crate::job::Job;
use crate::lab::{Lab, MIB, tool};
use crate::process::Process;
use crate::report::{Findings, Plot, Table, Target};
use crate::server::{Server, Setup};

const IMAGE: &str = "rbd/disk";

#[derive(Clone, Copy)]
enum Subject {
    Archip(Setup),
    Librbd { has_cache: bool },
}

impl Subject {
    fn name(self) -> String {
        match self {
            Self::Archip(setup) => format!("archip, {}", setup.name()),
            Self::Librbd { has_cache: false } => "librbd, no cache".to_owned(),
            Self::Librbd { has_cache: true } => "librbd, all in cache".to_owned(),
        }
    }

    /// Serves the disk while `work` runs. The server is then killed, so its dirty data troubles
    /// no later turn.
    fn serve(
        self,
        lab: &Lab,
        cluster: &Cluster,
        work: impl FnOnce(Fio<'_>) -> Result<()>,
    ) -> Result<()> {
        let bytes = lab.data_bytes();
        match self {
            Self::Archip(setup) => {
                let flags = format!("{} --volume disk={bytes} --force", setup.flags(bytes));
                let server = Server::start(lab, cluster.store(), &flags)?;
                work(Fio::new(lab, &server.host.uri("disk")))
            }
            Self::Librbd { has_cache } => {
                let baseline =
                    qemu_nbd_on_rbd(lab, &cluster.conf, IMAGE, has_cache.then_some(3 * bytes))?;
                work(Fio::new(lab, &baseline.address))
            }
        }
    }
}

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, time, cluster) = (lab.data_bytes(), lab.millis(1000), Cluster::start(lab)?);
    // With no lock and no object map, librbd has the least to do for a write.
    let mut create = tool("rbd");
    create.arg("--conf").arg(&cluster.conf).args(["create", IMAGE, "--image-feature", "layering"]);
    Process::run(lab, create.args(["--size", &(bytes / MIB).to_string()]))?;
    let [bare_rbd, cached_rbd] = [false, true].map(|has_cache| Subject::Librbd { has_cache });
    for subject in [Subject::Archip(Setup::Bare), bare_rbd] {
        subject.serve(lab, &cluster, |fio| fio.fill().and_then(|()| fio.flush()))?;
    }

    let mut subjects = [&Setup::ALL.map(Subject::Archip)[..], &[bare_rbd, cached_rbd]].concat();
    let mut rates = Table::new("fio over NBD on RADOS", "server", IOPS).plot("iops", Plot::Bars);
    let mut latencies = Table::new("Mean latency", "server", MICROS);
    lab.turns(3, &mut subjects, |subject| {
        subject.serve(lab, &cluster, |fio| {
            fio.scan()?;
            let read = fio.random(Job::READ, time)?;
            let write = fio.random_after(Job::WRITE, time, 2 * time)?;
            for (job, rate) in [(Job::READ, read), (Job::WRITE, write)] {
                rates.add(subject.name(), job, rate.iops);
                latencies.add(subject.name(), job, rate.latency_us);
            }
            Ok(())
        })
    })?;

    let writes = |ours, theirs: Subject| {
        rates.ratio(Subject::Archip(ours).name(), theirs.name(), Job::WRITE)
    };
    let sustained = writes(Setup::Unlimited, Subject::Archip(Setup::Bare))?;
    let targets = vec![
        Target::at_least(
            4.0,
            "writes, all in cache, against librbd's cache",
            writes(Setup::Vast, cached_rbd)?,
        ),
        Target::at_least(5.0, "writes, half in cache, against `--no-cache`", sustained),
    ];
    let method = format!(
        "The store is {}. Each server starts anew on a full disk of {}, which fio first reads \
         through. fio then makes random reads for {time:?}, and random writes for {:?}, of which \
         the first {time:?} is not counted. \"Half\" is a cache of half the disk's size. librbd \
         runs in qemu-nbd; its write-back cache has the same size, dirty limits and age as ours.",
        cluster.store().name(),
        format_size(bytes),
        3 * time
    );
    Ok(Findings { method, tables: vec![rates, latencies], targets })
}
