//! What idle exports cost: the processor's time, and a busy guest's speed.

use std::time::Duration;

use anyhow::Result;
use nbd_client::Client;
use serde_json::Value;

use super::IOPS;
use crate::fio::Fio;
use crate::job::Job;
use crate::lab::Lab;
use crate::report::{Findings, Table, Target};
use crate::server::{Server, Setup, Store};
use crate::virtio::Device;

const EXPORTS: u64 = 500;
const FEW: &str = "no other export";
const MANY: &str = "idle exports";
const PROTOCOLS: [&str; 2] = ["NBD", "vhost-user"];

/// A server with one busy disk, which has an export of each kind.
struct Subject<'a> {
    name: &'static str,
    device: Device,
    fio: Fio<'a>,
    server: Server<'a>,
}

/// Exports `volume` over NBD or vhost-user, and returns the socket's URI or path.
fn export(server: &Server<'_>, volume: &str, is_nbd: bool) -> Result<String> {
    let path = format!("{}/{volume}-{is_nbd}.sock", server.host.run_dir().display());
    let flag = if is_nbd { "--nbd unix:" } else { "--vhost-user " };
    server.host.archip(&format!("export add {volume} {flag}{path}"))?;
    Ok(if is_nbd { format!("nbd+unix:///?socket={path}") } else { path })
}

impl<'a> Subject<'a> {
    fn start(lab: &'a Lab, name: &'static str) -> Result<Self> {
        let bytes = lab.data_bytes() / 4;
        let flags = format!("{} --volume busy={bytes} --no-nbd", Setup::Vast.flags(bytes));
        let server = Server::start(lab, Store::Files, &flags)?;
        let fio = Fio { bytes, ..Fio::new(lab, &export(&server, "busy", true)?) };
        fio.fill().and_then(|()| fio.flush())?;
        Ok(Self { name, device: Device::connect(&export(&server, "busy", false)?)?, fio, server })
    }
}

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (count, time, idle_time) = (lab.scaled(EXPORTS), lab.millis(700), lab.millis(5000));
    let mut subjects = [Subject::start(lab, FEW)?, Subject::start(lab, MANY)?];
    let crowded = &subjects[1].server;
    let mut sockets = Vec::new();
    for number in 0..count {
        crowded.host.archip(&format!("volume create idle{number} --size 1G"))?;
        sockets.push(export(crowded, &format!("idle{number}"), number % 2 == 0)?);
    }
    // A device keeps its volume open for its first seconds.
    lab.wait_for("the volumes to close", Duration::from_millis(100), || {
        let status: Value = serde_json::from_str(&crowded.host.archip("status --json")?)?;
        let volumes = status["volumes"].as_array().into_iter().flatten();
        Ok((volumes.filter(|volume| !volume["activity"].is_null()).count() == 1).then_some(()))
    })?;
    let mut load = Table::new("The idle server", "exports", "percent of a core");
    let mut measure_idle = |row| {
        lab.turns(3, &mut [()], |()| {
            let before = crowded.process.cpu_time()?;
            lab.shutdown.wait_for(idle_time);
            let used = crowded.process.cpu_time()? - before;
            load.add(row, "load", 100.0 * used.div_duration_f64(idle_time));
            Ok(())
        })
    };
    let rows = ["with no clients", "each with an idle client"];
    measure_idle(rows[0])?;
    let nbd = sockets.iter().step_by(2).map(|uri| Client::connect(uri));
    let _nbd_clients = nbd.collect::<Result<Vec<_>, _>>()?;
    let _guests = sockets
        .iter()
        .skip(1)
        .step_by(2)
        .map(|path| Device::connect(path))
        .collect::<Result<Vec<_>>>()?;
    measure_idle(rows[1])?;

    let mut rates = Table::new("Hits of the busy guest", "server", IOPS);
    lab.turns(15, &mut subjects, |Subject { name, device, fio, .. }| {
        rates.add(*name, PROTOCOLS[0], fio.random(Job::READ, time)?.iops);
        rates.add(*name, PROTOCOLS[1], device.random(Job::READ, time)?.iops);
        Ok(())
    })?;
    let mut targets = Vec::new();
    for row in rows {
        let what = format!("{count} exports {row}, of a core");
        targets.push(Target::at_most(1.0, what, load.get(row, "load")?.clone()).unit("%"));
    }
    for protocol in PROTOCOLS {
        let what = format!("a busy guest over {protocol}, against a server with {FEW}");
        targets.push(Target::at_least(0.9, what, rates.ratio(MANY, FEW, protocol)?));
    }
    let method = format!(
        "A server on filed has {count} exports of as many volumes, half over NBD and half over \
         vhost-user. Its processor time is taken over {idle_time:?}, before and after each export gets \
         a client that sends no request. With those connected, one more guest makes {} for {time:?}, \
         in turn with a guest of a server that has no other export.",
        Job::READ
    );
    Ok(Findings { method, tables: vec![load, rates], targets })
}
