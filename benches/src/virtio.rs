//! A vhost-user-blk client in user space, on the `blkio` crate.

use std::mem::MaybeUninit;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use blkio::{Blkio, Blkioq, Completion, MemoryRegion, ReqFlags};

use crate::job::{Job, Rate, micros};

const MAX_DEPTH: usize = 16;
const REGION_BYTES: usize = MAX_DEPTH * 4096;
const SILENCE: Duration = Duration::from_secs(60);

/// One queue, which sleeps until it is told of completions, as a guest's does.
pub(crate) struct Device {
    queue: Blkioq,
    region: MemoryRegion,
    bytes: u64,
    /// Owns the connection and the region.
    _client: Blkio,
}

impl Device {
    pub(crate) fn connect(socket: &str) -> Result<Self> {
        let mut client = Blkio::new("virtio-blk-vhost-user")?;
        client.set_str("path", socket)?;
        client.connect().with_context(|| format!("cannot connect to {socket}"))?;
        let queue = client.start()?.queues.pop().context("the device has no queue")?;
        let region = client.alloc_mem_region(REGION_BYTES)?;
        client.map_mem_region(&region)?;
        // SAFETY: the region is mapped and that long, and no request is in flight.
        fastrand::fill(unsafe { std::slice::from_raw_parts_mut(region.addr as _, REGION_BYTES) });
        Ok(Self { queue, region, bytes: client.get_u64("capacity")?, _client: client })
    }

    pub(crate) fn random(&mut self, job: Job, time: Duration) -> Result<Rate> {
        let len = job.block_bytes as usize;
        ensure!(job.depth <= MAX_DEPTH && job.depth * len <= REGION_BYTES, "{job} is too much");
        let (mut random, start) = (fastrand::Rng::new(), Instant::now());
        let (mut idle, mut sent, mut now) =
            (Vec::from_iter(0..job.depth), [start; MAX_DEPTH], start);
        let (mut requests, mut waited) = (0, Duration::ZERO);
        while now - start < time || idle.len() < job.depth {
            while now - start < time
                && let Some(lane) = idle.pop()
            {
                let offset = random.u64(..self.bytes / job.block_bytes) * job.block_bytes;
                let buffer = (self.region.addr + lane * len) as *mut u8;
                match job.is_write {
                    true => self.queue.write(offset, buffer, len, lane, ReqFlags::empty()),
                    false => self.queue.read(offset, buffer, len, lane, ReqFlags::empty()),
                }
                sent[lane] = now;
            }
            let before = idle.len();
            self.collect(&mut idle)?;
            now = Instant::now();
            requests += (idle.len() - before) as u64;
            waited += idle[before..].iter().map(|&lane| now - sent[lane]).sum();
        }
        let iops = requests as f64 / (now - start).as_secs_f64();
        Ok(Rate { requests, iops, latency_us: micros(waited) / requests as f64 })
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        self.queue.flush(0, ReqFlags::empty());
        self.collect(&mut Vec::new())
    }

    /// Sends what is queued, waits for a completion, and adds the lane of each to `idle`.
    fn collect(&mut self, idle: &mut Vec<usize>) -> Result<()> {
        let mut completions = [const { MaybeUninit::<Completion>::uninit() }; MAX_DEPTH];
        let count = self.queue.do_io(&mut completions, 1, Some(&mut { SILENCE }), None)?;
        for completion in &completions[..count] {
            // SAFETY: `do_io` has filled that many in.
            let Completion { ret, user_data, .. } = *unsafe { completion.assume_init_ref() };
            ensure!(ret == 0, "a request failed: {}", std::io::Error::from_raw_os_error(-ret));
            idle.push(user_data);
        }
        Ok(())
    }
}
