//! One queue used by real threads, through two mappings, and by processes that get killed.
#![cfg(not(archip_loom))]

use std::fs::File;
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};
use std::{env, iter, slice, thread};

use memmap2::MmapRaw;
use tempfile::NamedTempFile;
use xq::{Queue, queue_words};

const CAPACITY: usize = 64;
const WORDS: usize = queue_words(CAPACITY);
const PATIENCE: Duration = Duration::from_secs(60);

fn queue_file() -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    file.as_file().set_len(WORDS as u64 * 8).unwrap();
    file
}

fn attach(map: &MmapRaw) -> Queue<&[AtomicU64]> {
    assert_eq!(map.len(), WORDS * 8);
    // SAFETY: the mapping is page-aligned, long enough, outlives the slice, and is only ever
    // accessed as atomics.
    Queue::attach(unsafe { slice::from_raw_parts(map.as_ptr().cast(), WORDS) }).unwrap()
}

fn wait_for<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "the queue is stuck");
        thread::yield_now();
    }
}

#[test]
fn threads_on_two_mappings_get_every_index_once_and_in_order() {
    const THREADS: u32 = 3;
    const EACH: u32 = 10_000;
    let file = queue_file();
    let maps = [(); 2].map(|()| MmapRaw::map_raw(file.as_file()).unwrap());
    assert_ne!(maps[0].as_ptr(), maps[1].as_ptr());
    let (producer, consumer) = (attach(&maps[0]), attach(&maps[1]));

    let consume = || Vec::from_iter((0..EACH).map(|_| wait_for(|| consumer.pop())));
    let received = thread::scope(|scope| {
        for id in 0..THREADS {
            scope.spawn(move || {
                for value in id * EACH..(id + 1) * EACH {
                    wait_for(|| producer.push(value).ok());
                }
            });
        }
        [(); THREADS as usize]
            .map(|()| scope.spawn(consume))
            .map(|consumer| consumer.join().unwrap())
    });

    for values in &received {
        let from = |id| values.iter().filter(move |&value| value / EACH == id);
        assert!((0..THREADS).all(|id| from(id).is_sorted()));
    }
    let mut all = received.concat();
    all.sort_unstable();
    assert!(all.into_iter().eq(0..THREADS * EACH));
}

/// Pushes consecutive numbers and pops some, as fast as it can, until it is killed.
fn churn(file: &File) {
    let map = MmapRaw::map_raw(file).unwrap();
    let queue = attach(&map);
    let deadline = Instant::now() + PATIENCE;
    let mut next = 0_u32;
    while Instant::now() < deadline {
        for _ in 0..1000 {
            next += queue.push_batch(&[next, next + 1, next + 2]) as u32;
            queue.pop_batch(&mut [0; 2]);
        }
    }
}

#[test]
fn a_process_killed_midway_leaves_a_working_queue() {
    const NAME: &str = "a_process_killed_midway_leaves_a_working_queue";
    const VICTIM_FILE: &str = "XQ_TEST_VICTIM_FILE";
    if let Some(path) = env::var_os(VICTIM_FILE) {
        return churn(&File::options().read(true).write(true).open(path).unwrap());
    }

    let file = queue_file();
    let map = MmapRaw::map_raw(file.as_file()).unwrap();
    let queue = attach(&map);
    let drain = || Vec::from_iter(iter::from_fn(|| queue.pop()));
    for _ in 0..30 {
        let mut victim = Command::new(env::current_exe().unwrap())
            .args(["--exact", NAME])
            .env(VICTIM_FILE, file.path())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        wait_for(|| (queue.len() > CAPACITY / 2).then_some(()));
        victim.kill().unwrap();
        assert!(!victim.wait().unwrap().success());

        let (len, left) = (queue.len(), drain());
        assert_eq!(left.len(), len);
        assert!(left.windows(2).all(|pair| pair[1] == pair[0] + 1));

        let fresh = Vec::from_iter(0..=CAPACITY as u32);
        assert_eq!(queue.push_batch(&fresh), CAPACITY);
        assert_eq!(drain(), fresh[..CAPACITY]);
    }
}
