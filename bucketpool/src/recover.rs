//! Rebuilding the owners and the free lists from the records.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::bucket::load_pair;
use crate::layout::{self, bucket, owner};
use crate::pool::Shared;
use crate::{Error, MAX_LABEL_BYTES, Masks, Owner, Sectors};

pub(crate) fn recover(pool: &Arc<Shared>) -> Result<Vec<Owner>, Error> {
    let (memory, books) = (&pool.memory, &pool.books);
    let mut free = books.free.lock();
    let mut owners = Vec::new();
    // Where each record's owner is in `owners`, plus one.
    let mut slots = vec![0u32; memory.geometry.owners()];
    let mut is_taken = vec![false; memory.geometry.long_labels()];
    // Pushed at the front, the lowest indexes are the first to be popped from the back.
    for (index, slot) in (0..).zip(&mut slots) {
        let seal = memory.owner(index)[owner::SEAL].load(Relaxed);
        if seal == 0 {
            free.owners.push_front(index).expect("sized for every owner");
            continue;
        }
        let owner = Owner::new(pool.clone(), index);
        if let Some(label) = owner.long_label() {
            let taken = is_taken.get_mut(label as usize).filter(|taken| !**taken);
            *taken.ok_or(Error::Damaged("an owner's record names a wrong label"))? = true;
        }
        if owner.label_len() > MAX_LABEL_BYTES || layout::seal(owner.label(&mut [0; _])) != seal {
            return Err(Error::Damaged("wrong checksum in an owner's record"));
        }
        owners.push(owner);
        *slot = owners.len() as u32;
    }
    for (index, _) in (0..).zip(is_taken).filter(|&(_, taken)| !taken) {
        free.long_labels.push_front(index).expect("sized for every long label");
    }

    let all = Sectors::within(0..memory.geometry.bucket_bytes());
    let mut orphans = Vec::new();
    for index in 0..memory.geometry.buckets() as u32 {
        let record = memory.bucket(index);
        let place = record[bucket::PLACE].load(Relaxed);
        if place != 0 {
            let place =
                layout::unplace(index, place).filter(|&(at, _)| (at as usize) < slots.len());
            let (owner, position) = place.ok_or(Error::Damaged("a bucket's record is wrong"))?;
            if let Some(slot) = slots[owner as usize].checked_sub(1) {
                let (valid, dirty) = load_pair(&record[bucket::MASKS..]);
                let owner = &mut owners[slot as usize];
                if !all.contains(valid) || !valid.contains(dirty) || owner.get(position).is_some() {
                    return Err(Error::Damaged("a bucket's record is inconsistent"));
                }
                let state = Masks { valid, dirty, ..Masks::default() }.state();
                owner.tree.insert(memory, &mut free.nodes, position, index);
                owner.counts.0[state as usize] += 1;
                continue;
            }
            // Its owner was being released.
            orphans.push(index);
        }
        free.buckets.push_front(index).expect("sized for every bucket");
    }

    // Nothing is written until all has checked out.
    orphans.into_iter().for_each(|index| memory.commit(&memory.bucket(index)[bucket::PLACE], 0));
    owners.iter().for_each(|owner| books.add_all(owner.counts));
    books.publish(&free);
    Ok(owners)
}
