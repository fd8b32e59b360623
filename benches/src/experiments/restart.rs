//! How long clients go without service when a full cache is killed, by its size.

use std::time::Instant;

use anyhow::{Result, ensure};
use nbd_client::Client;
use runtime::format_size;

use crate::fio::Fio;
use crate::job::millis;
use crate::lab::{GIB, Lab};
use crate::report::{Findings, Plot, Table, Target};
use crate::server::{OBJECT_BYTES, Server, Store};

const SERVING: &str = "until a read is served";

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let sizes = [1, 2, 4].map(|gib| lab.scaled(gib * GIB));
    let mut servers = Vec::new();
    for bytes in sizes {
        // A scan reads ahead past the volume's end, which must not evict the volume's own data.
        let size = bytes + OBJECT_BYTES;
        let flags = format!("--cache-size {size} --volume disk={bytes} --dirty-age 1h");
        let server = Server::start(lab, Store::Files, &flags)?;
        let fio = Fio { bytes, ..Fio::new(lab, &server.host.uri("disk")) };
        fio.fill()?;
        servers.push((server, fio));
    }

    let mut times =
        Table::new("Time from the kill", "cached", "milliseconds").plot("time", Plot::Bars);
    lab.turns(3, &mut servers, |(server, fio)| {
        let (size, last) = (format_size(fio.bytes), fio.bytes - 4096);
        let read_last = || Client::connect(&fio.uri)?.read(last, 4096);
        let (expected, start) = (read_last()?, Instant::now());
        server.process.kill();
        times.add(&size, "until the process is gone", millis(start.elapsed()));
        server.start_again()?;
        let found = read_last()?;
        times.add(&size, SERVING, millis(start.elapsed()));
        ensure!(found == expected, "the restart changed the data");
        // This also maps the whole pool in, which the next kill has to undo.
        fio.scan()?;
        let missed = server.host.cache_status("read_miss_bytes")?;
        ensure!(missed == 0, "the restart lost {} of the cache", format_size(missed));
        Ok(())
    })?;

    let [least, _, most] = sizes.map(format_size);
    let (longest, growth) =
        (times.get(&most, SERVING)?.clone(), times.ratio(&most, &least, SERVING)?);
    let targets = vec![
        Target::at_most(2000.0, format!("serving again with {most} cached"), longest).unit("ms"),
        Target::at_most(4.0, format!("linear: that time, against {least}"), growth),
    ];
    let method = "fio fills the cache of an `archip serve` on filed, and does not flush. \
                  The server gets `SIGKILL`, and the same command runs once it is gone. The clock \
                  stops when a new NBD connection has read a block. All the data is then read, \
                  and must still be cached."
        .to_owned();
    Ok(Findings { method, tables: vec![times], targets })
}
