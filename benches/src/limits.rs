//! What the hardware does with none of our code in the way.

use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use memmap2::{Advice, MmapMut};

use crate::job::Job;
use crate::lab::MIB;

/// Copies between readings of the clock.
const STRIDE: u64 = 256;

/// The memcpy limit: one thread copies random blocks between a region and one buffer for each
/// request in flight. Both are ordinary pages that are mapped in.
pub(crate) struct Memcpy {
    region: MmapMut,
}

impl Memcpy {
    pub(crate) fn new(bytes: u64) -> Result<Self> {
        Ok(Self { region: noise(bytes as usize)? })
    }

    /// With its region in huge pages, as the pool is where the system allows.
    pub(crate) fn in_huge_pages(bytes: u64) -> Result<Self> {
        let mut region = MmapMut::map_anon(bytes as usize)?;
        region.advise(Advice::HugePage).context("this kernel has no huge pages")?;
        fastrand::fill(&mut region);
        Ok(Self { region })
    }

    /// Copies per second. At depth 1 no copy can begin before the last has its data, since the
    /// next block is chosen by the end of that data.
    pub(crate) fn rate(&mut self, job: Job, time: Duration) -> Result<f64> {
        let bytes = job.block_bytes as usize;
        let (mut buffers, blocks) = (noise(job.depth * bytes)?, self.region.len() / bytes);
        let (mut random, mut lane, mut link) = (fastrand::Rng::new(), 0, 0);
        let (start, mut copies) = (Instant::now(), 0);
        while start.elapsed() < time {
            for _ in 0..STRIDE {
                let block = &mut self.region[(random.usize(..blocks) ^ link) * bytes..][..bytes];
                let buffer = &mut buffers[lane * bytes..][..bytes];
                let (from, to) = if job.is_write { (buffer, block) } else { (block, buffer) };
                to.copy_from_slice(from);
                let copy = black_box(to);
                if job.depth == 1 {
                    link = usize::from(copy[bytes - 1] & black_box(0));
                }
                lane = if lane + 1 == job.depth { 0 } else { lane + 1 };
            }
            copies += STRIDE;
        }
        Ok(copies as f64 / start.elapsed().as_secs_f64())
    }
}

fn noise(bytes: usize) -> Result<MmapMut> {
    let mut memory = MmapMut::map_anon(bytes)?;
    fastrand::fill(&mut memory);
    Ok(memory)
}

/// Runs `work` on each of `hands` at the same time, a thread for each, and adds the rates up.
pub(crate) fn together<T: Send>(
    hands: &mut [T],
    work: impl Fn(&mut T) -> Result<f64> + Sync,
) -> Result<f64> {
    let (ready, work) = (&Barrier::new(hands.len()), &work);
    thread::scope(|scope| {
        let threads = Vec::from_iter(hands.iter_mut().map(|hand| {
            scope.spawn(move || {
                ready.wait();
                work(hand)
            })
        }));
        threads.into_iter().map(|it| it.join().map_err(|_| anyhow!("a thread panicked"))?).sum()
    })
}

/// MiB per second through one loopback connection, from one thread to another.
pub(crate) fn tcp_stream(block_bytes: u64, time: Duration) -> Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut sender = TcpStream::connect(listener.local_addr()?)?;
    let (block, mut room) = (noise(block_bytes as usize)?, noise(block_bytes as usize)?);
    let start = Instant::now();
    thread::scope(|scope| {
        let mut receiver = listener.accept()?.0;
        let sending = scope.spawn(move || {
            while start.elapsed() < time {
                sender.write_all(&block)?;
            }
            std::io::Result::Ok(())
        });
        let mut received = 0;
        while let count @ 1.. = receiver.read(&mut room)? {
            received += count;
        }
        let rate = received as f64 / MIB as f64 / start.elapsed().as_secs_f64();
        sending.join().map_err(|_| anyhow!("the sender panicked"))??;
        Ok(rate)
    })
}
