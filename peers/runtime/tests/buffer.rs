//! `Buffer` against a `Vec`.

use proptest::prelude::*;
use runtime::Buffer;

const CAPACITY: usize = 16;

proptest! {
    #[test]
    fn it_keeps_the_order_and_gives_the_room_that_it_promises(steps: Vec<(bool, Vec<u8>, usize)>) {
        let (mut buffer, mut model) = (Buffer::new(CAPACITY), Vec::new());
        for (wants_all, bytes, taken) in steps {
            let room = if wants_all { buffer.all_room() } else { buffer.room() };
            let least = if wants_all { CAPACITY } else { CAPACITY / 2 };
            prop_assert!((least..=CAPACITY).contains(&(model.len() + room.len())));
            let bytes = &bytes[..room.len().min(bytes.len() % CAPACITY)];
            room[..bytes.len()].copy_from_slice(bytes);
            buffer.commit(bytes.len());
            model.extend(bytes);

            let taken = taken % (model.len() + 1);
            buffer.consume(taken);
            model.drain(..taken);
            prop_assert_eq!(buffer.bytes(), &model);
        }
    }
}
