//! A reader hands blocks to a checksummer through a fixed set of buffers.
//!
//! Only the buffers' indexes travel: through one queue when they are filled, and back through
//! another when they are free. So nothing is allocated or copied on the way.

use std::io::{self, Read};
use std::sync::Mutex;
use std::thread;

use xq::Queue;

const BUFFERS: u32 = 8;
const BLOCK_BYTES: usize = 4096;
const BLOCKS: u64 = 1000;

fn main() {
    // An index has one holder at a time, so these locks are never contended.
    let buffers = Vec::from_iter((0..BUFFERS).map(|_| Mutex::new([0; BLOCK_BYTES])));
    let (free, filled) = (Queue::new(buffers.len()), Queue::new(buffers.len()));
    (0..BUFFERS).for_each(|index| free.push(index).expect("it has room for every buffer"));

    let (mut sum, mut blocks) = (0, 0);
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut source = io::repeat(1);
            for _ in 0..BLOCKS {
                let index = wait_for(|| free.pop());
                let read = source.read_exact(&mut *buffers[index as usize].lock().unwrap());
                read.expect("the source never ends");
                filled.push(index).expect("it has room for every buffer");
            }
        });

        let mut batch = [0; BUFFERS as usize];
        while blocks < BLOCKS {
            let count = wait_for(|| Some(filled.pop_batch(&mut batch)).filter(|&count| count > 0));
            for &index in &batch[..count] {
                let block = buffers[index as usize].lock().unwrap();
                sum += block.iter().map(|&byte| u64::from(byte)).sum::<u64>();
            }
            assert_eq!(free.push_batch(&batch[..count]), count);
            blocks += count as u64;
        }
    });
    assert_eq!(sum, BLOCKS * BLOCK_BYTES as u64);
    println!("{blocks} blocks went through {BUFFERS} buffers");
}

/// A queue neither blocks nor wakes, so how to wait is the user's choice.
fn wait_for<T>(mut poll: impl FnMut() -> Option<T>) -> T {
    loop {
        match poll() {
            Some(value) => return value,
            None => thread::yield_now(),
        }
    }
}
