//! fio as an NBD client.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::job::{Job, Rate};
use crate::lab::{Lab, PATIENCE, tool};
use crate::process::Process;

/// The first `bytes` of an export.
pub(crate) struct Fio<'a> {
    pub(crate) lab: &'a Lab,
    pub(crate) uri: String,
    pub(crate) bytes: u64,
}

impl<'a> Fio<'a> {
    pub(crate) fn new(lab: &'a Lab, uri: &str) -> Self {
        Self { lab, uri: uri.to_owned(), bytes: lab.data_bytes() }
    }

    /// Writes every byte.
    pub(crate) fn fill(&self) -> Result<()> {
        self.run("write", "--rw=write --bs=1m --iodepth=8").map(drop)
    }

    /// Reads every byte.
    pub(crate) fn scan(&self) -> Result<()> {
        self.run("read", "--rw=read --bs=1m --iodepth=8").map(drop)
    }

    pub(crate) fn flush(&self) -> Result<()> {
        let mut client = nbd_client::Client::connect(&self.uri)?;
        client.wire().set_timeout(PATIENCE)?;
        client.flush()?;
        client.disconnect()?;
        Ok(())
    }

    pub(crate) fn random(&self, job: Job, time: Duration) -> Result<Rate> {
        self.random_after(job, Duration::ZERO, time)
    }

    /// Leaves the first `ramp` out of the figures.
    pub(crate) fn random_after(&self, job: Job, ramp: Duration, time: Duration) -> Result<Rate> {
        let (op, ramp, time) = (job.op(), ramp.as_millis(), time.as_millis());
        let Job { block_bytes, depth, .. } = job;
        let flags = format!(
            "--rw=rand{op} --bs={block_bytes} --iodepth={depth} --norandommap --randrepeat=0 \
             --time_based --ramp_time={ramp}ms --runtime={time}ms"
        );
        // A host that pauses fio can use up a short run before its first request.
        for _ in 0..3 {
            let rate = self.run(op, &flags)?;
            if rate.requests > 0 {
                return Ok(rate);
            }
        }
        bail!("fio completed no request on {} in {time} ms, three times over", self.uri)
    }

    /// Makes `job`'s requests in order from the disk's start, and leaves the first `ramp` out.
    pub(crate) fn sequential_after(
        &self,
        job: Job,
        ramp: Duration,
        time: Duration,
    ) -> Result<Rate> {
        let (op, ramp, time) = (job.op(), ramp.as_millis(), time.as_millis());
        let Job { block_bytes, depth, .. } = job;
        let flags = format!(
            "--rw={op} --bs={block_bytes} --iodepth={depth} --time_based --ramp_time={ramp}ms \
             --runtime={time}ms"
        );
        self.run(op, &flags)
    }

    fn run(&self, op: &str, flags: &str) -> Result<Rate> {
        let mut command = tool("fio");
        command.args(["--output-format=json", "--name=job", "--ioengine=nbd"]);
        command.args([format!("--uri={}", self.uri), format!("--size={}", self.bytes)]);
        let printed = Process::run(self.lab, command.args(flags.split_whitespace()))?;
        // The engine greets before the report begins.
        let report = &printed[printed.find('{').context("fio printed no report")?..];
        let job = &serde_json::from_str::<Value>(report)?["jobs"][0];
        ensure!(job["error"] == 0, "fio met error {} on {}", job["error"], self.uri);
        let number = |value: &Value| value.as_f64().context("fio's report lacks a figure");
        Ok(Rate {
            requests: number(&job[op]["total_ios"])? as u64,
            iops: number(&job[op]["iops"])?,
            latency_us: number(&job[op]["lat_ns"]["mean"])? / 1e3,
        })
    }
}
