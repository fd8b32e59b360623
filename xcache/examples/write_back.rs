//! A write-back cache of a file's pages. A dirty page is stored before its node is used again.

use std::error::Error;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use xcache::{Cache, Hooks, NodeIndex, Ref};

const PAGE_BYTES: usize = 4096;
const PAGES: u64 = 64;
const THREADS: usize = 4;
const ROUNDS: u8 = 10;

#[derive(PartialEq)]
enum State {
    Empty,
    Clean,
    Dirty,
}

struct Page {
    state: State,
    bytes: [u8; PAGE_BYTES],
}

struct Store {
    file: File,
    writes: AtomicUsize,
}

fn offset_of(entry: &Ref<'_, Store>) -> u64 {
    u64::from_le_bytes(entry.name().try_into().expect("a name is a page's number"))
        * PAGE_BYTES as u64
}

impl Hooks for Store {
    type Value = Mutex<Page>;

    fn node_init(&self, _: NodeIndex) -> Mutex<Page> {
        Mutex::new(Page { state: State::Empty, bytes: [0; PAGE_BYTES] })
    }

    /// This runs under a lock, so the page is read later.
    fn init(&self, _: &[u8], page: &mut Mutex<Page>) {
        page.get_mut().unwrap().state = State::Empty;
    }

    /// A thread that wants the page meanwhile gets this entry back, and so never reads stale bytes
    /// from the file. If it writes again, this hook runs again.
    fn finalize(&self, entry: &Ref<'_, Self>) {
        let mut page = entry.lock().unwrap();
        if page.state == State::Dirty {
            self.file.write_all_at(&page.bytes, offset_of(entry)).expect("the file takes writes");
            self.writes.fetch_add(1, Relaxed);
            page.state = State::Clean;
        }
    }
}

fn increment(cache: &Cache<Store>, number: u64) -> Result<(), Box<dyn Error>> {
    let entry = cache.insert(&number.to_le_bytes())?;
    let mut page = entry.lock().unwrap();
    if page.state == State::Empty {
        cache.hooks().file.read_exact_at(&mut page.bytes, offset_of(&entry))?;
    }
    page.bytes[0] += 1;
    page.state = State::Dirty;
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let store = Store { file: tempfile::tempfile()?, writes: AtomicUsize::new(0) };
    store.file.set_len(PAGES * PAGE_BYTES as u64)?;
    // A thread holds one entry at a time, so with a spare node for each no insert fails.
    let cache = Cache::builder(16).spare_nodes(THREADS).build(store)?;
    thread::scope(|scope| {
        for _ in 0..THREADS {
            let visits = (0..PAGES).flat_map(|number| (0..ROUNDS).map(move |_| number));
            scope.spawn(|| visits.for_each(|number| increment(&cache, number).unwrap()));
        }
    });
    while cache.evict_lru() {}

    let Store { file, writes } = cache.hooks();
    for number in 0..PAGES {
        let mut count = [0];
        file.read_exact_at(&mut count, number * PAGE_BYTES as u64)?;
        assert_eq!(count, [THREADS as u8 * ROUNDS]);
    }
    let changes = PAGES as usize * THREADS * usize::from(ROUNDS);
    println!("{changes} changes took {} writes to the file", writes.load(Relaxed));
    Ok(())
}
