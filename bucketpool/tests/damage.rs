//! Files that are no pool, or no longer one. The offsets are those of the README's layout.
#![cfg(not(archip_loom))]

mod common;

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bucketpool::{Error, Geometry, Pool, Sectors};
use common::{TAG, assert_usable, read, scratch, too_large};

const VERSION: usize = 1;
const CHECKSUM: usize = 15;
const FIRST_OWNER: usize = 16;
const OWNER_WORDS: usize = 16;
const FIRST_LONG_LABEL: usize = FIRST_OWNER + 3 * OWNER_WORDS;
const FIRST_BUCKET: usize = FIRST_LONG_LABEL + 2 * 38;
const SECOND_OWNER: usize = FIRST_OWNER + OWNER_WORDS;
const LONG_LABEL: [u8; 120] = [b'l'; _];
const RECORDS: Range<usize> = FIRST_OWNER..FIRST_BUCKET + 6 * 2;

fn geometry() -> Geometry {
    Geometry::new(1024, 6, 3).unwrap().with_long_labels(2)
}

/// Two owners, each with a dirty bucket at `first` and a clean one after it.
fn sample(path: &Path, first: u32) -> Vec<u8> {
    let pool = Pool::create(path, geometry(), TAG).unwrap();
    for label in [&b"eight by"[..], &LONG_LABEL] {
        let mut owner = pool.claim_owner(label, 5).unwrap();
        owner.claim(first..first + 2);
        owner.get_mut(first).unwrap().write(512..1024, |_, bytes| bytes.fill(1));
        owner.get_mut(first + 1).unwrap().fill(Sectors(3), |_, bytes| bytes.fill(2));
    }
    let image = fs::read(path).unwrap();
    fs::remove_file(path).unwrap();
    image
}

fn word(image: &[u8], index: usize) -> u64 {
    u64::from_ne_bytes(image.as_chunks().0[index])
}

/// Sets words. For those of the header, it puts the checksum right.
fn with(image: &[u8], changes: &[(usize, u64)]) -> Vec<u8> {
    let mut image = image.to_vec();
    for &(index, value) in changes {
        image.as_chunks_mut().0[index] = value.to_ne_bytes();
    }
    let checksum = u64::from(crc32fast::hash(&image[..CHECKSUM * 8]));
    image.as_chunks_mut().0[CHECKSUM] = checksum.to_ne_bytes();
    image
}

/// Why the image was refused, in which case it must be left as it was.
fn refusal(path: &Path, image: &[u8]) -> Option<String> {
    fs::write(path, image).unwrap();
    let error = Pool::open(path).err()?;
    assert!(matches!(error, Error::Damaged(_) | Error::NewerVersion(_)), "{error}");
    assert!(fs::read(path).unwrap() == image, "a refused file was changed");
    Some(error.to_string())
}

#[test]
fn the_layout_is_the_documented_one() {
    let (_directory, path) = scratch();
    let image = sample(&path, 9);
    let words = |range: Range<usize>| Vec::from_iter(range.map(|index| word(&image, index)));
    assert_eq!(words(0..5), [u64::from_le_bytes(*b"ARCHPOOL"), 1, 1024, 6, 3]);
    assert_eq!((&words(5..9)[..], &with(&image, &[])), (&TAG[..], &image));
    let seal = 1 | 8 << 16 | u64::from(crc32fast::hash(b"eight by")) << 32;
    assert_eq!(words(FIRST_OWNER..FIRST_OWNER + 3), [seal, 5, u64::from_ne_bytes(*b"eight by")]);
    assert_eq!([word(&image, 9), word(&image, SECOND_OWNER + 2)], [2, 0]);
    assert_eq!(image[FIRST_LONG_LABEL * 8..][..LONG_LABEL.len()], LONG_LABEL);
    assert_eq!(words(FIRST_BUCKET..FIRST_BUCKET + 2), [0x17d0_0009_0000_0001, 2 | 2 << 32]);
    assert_eq!((image.len(), &image[4096 + 512..][..512]), (4096 + 6 * 1024, &[1; 512][..]));
}

#[test]
fn each_fault_is_named() {
    let (_directory, path) = scratch();
    let (image, shifted) = (sample(&path, 9), sample(&path, 8));
    let mut stale = image.clone();
    stale[5 * 8] ^= 1;
    let (place, masks) = (FIRST_BUCKET, FIRST_BUCKET + 1);
    // The seal of the second owner is cleared too: recovery must not yet free its buckets.
    let orphans = with(&image, &[(SECOND_OWNER, 0), (place + 10, 1)]);
    for (image, reason) in [
        (b"a shopping list".to_vec(), "cut short"),
        (vec![0; image.len()], "wrong magic number"),
        (b"QFI\xfb".repeat(4096), "wrong magic number"),
        (with(&image, &[(VERSION, 2)]), "version 2, newer"),
        (with(&image, &[(VERSION, 0)]), "impossible version"),
        (stale, "wrong checksum in the header"),
        (with(&image, &[(2, 1000)]), "impossible dimensions"),
        (with(&image, &[(3, u64::MAX)]), "impossible dimensions"),
        (with(&image, &[(4, 0)]), "impossible dimensions"),
        (with(&image, &[(9, 4)]), "impossible dimensions"),
        (with(&image, &[(3, 7)]), "length does not match"),
        ([&image[..], &[0]].concat(), "length does not match"),
        (with(&image, &[(FIRST_OWNER, u64::MAX)]), "an owner's record"),
        // A long label that does not exist, and one with two owners.
        (with(&image, &[(SECOND_OWNER + 2, 2)]), "names a wrong label"),
        (with(&image, &[(SECOND_OWNER + OWNER_WORDS, word(&image, SECOND_OWNER))]), "wrong label"),
        (with(&image, &[(place + 8, word(&image, place))]), "record is wrong"),
        (orphans, "record is wrong"),
        // A sector beyond the bucket, one that is dirty but invalid, and a position held twice.
        (with(&image, &[(masks, 4)]), "inconsistent"),
        (with(&image, &[(masks, 1 << 32)]), "inconsistent"),
        (with(&image, &[(place + 2, word(&shifted, place + 2))]), "inconsistent"),
    ] {
        let message = refusal(&path, &image).expect(reason);
        assert!(message.contains(reason), "{message:?} for {reason:?}");
    }
}

#[test]
fn every_truncation_is_refused() {
    let (_directory, path) = scratch();
    let image = sample(&path, 0);
    for len in 0..image.len() {
        assert!(refusal(&path, &image[..len]).is_some(), "{len} bytes");
    }
}

#[test]
fn any_flipped_bit_of_the_header_a_label_or_a_place_is_refused() {
    let (_directory, path) = scratch();
    let image = sample(&path, 0);
    let places = (0..6).map(|bucket| FIRST_BUCKET + 2 * bucket);
    for index in
        (0..=FIRST_OWNER).chain([FIRST_OWNER + 2, SECOND_OWNER + 2, FIRST_LONG_LABEL]).chain(places)
    {
        for bit in index * 64..(index + 1) * 64 {
            let mut image = image.clone();
            image[bit / 8] ^= 1 << (bit % 8);
            assert!(refusal(&path, &image).is_some(), "bit {} of word {index}", bit % 64);
        }
    }
}

#[test]
fn arbitrary_bytes_are_refused_or_make_a_sound_pool() {
    let (_directory, path) = scratch();
    let samples = [0, 1, 70_000].map(|first| sample(&path, first));
    let (mut refused, mut opened) = (0, 0);
    for seed in 0..5000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut image = samples[random.usize(..3)].clone();
        for _ in 0..random.usize(1..4) {
            let (index, record) = (random.usize(RECORDS), random.usize(FIRST_BUCKET..RECORDS.end));
            let change = match random.u8(..6) {
                0 => (random.usize(1..5), random.u64(..12)),
                1 => (index, random.u64(..) >> random.u32(..64)),
                2 => (FIRST_OWNER + OWNER_WORDS * random.usize(..3), 0),
                3 => (record, word(&samples[random.usize(..3)], record)),
                4 => (record, random.u64(..) & (3 | 3 << 32)),
                _ => {
                    let start = random.usize(FIRST_OWNER * 8..2 * RECORDS.end * 8);
                    let len = random.usize(..2000);
                    random.fill(&mut image[start..][..len]);
                    continue;
                }
            };
            image = with(&image, &[change]);
        }
        println!("seed {seed}");
        if refusal(&path, &image).is_some() {
            refused += 1;
        } else {
            assert_usable(&path);
            opened += 1;
        }
    }
    assert!(refused > 500 && opened > 500, "{refused} refused, {opened} opened");
}

#[test]
fn a_copy_with_holes_gets_its_memory_or_an_error() {
    let (_directory, path) = scratch();
    let image = sample(&path, 0);
    let write_sparse = |start: &[u8], geometry: Geometry| {
        let mut file = File::create(&path).unwrap();
        file.write_all(start).unwrap();
        file.set_len(geometry.total_bytes() as u64).unwrap();
    };
    write_sparse(&image[..4096], geometry());
    assert_eq!(read(&path).len(), 2);
    assert!(fs::metadata(&path).unwrap().blocks() * 512 >= image.len() as u64);

    let header = &with(&image, &[(2, 64 << 10), (3, 1 << 29), (9, 3)])[..FIRST_OWNER * 8];
    write_sparse(header, too_large());
    let error = Pool::open(&path).unwrap_err();
    assert!(matches!(error, Error::Io { cause, .. } if cause.kind() == ErrorKind::StorageFull));
}

#[test]
fn a_header_with_nothing_after_it_has_the_wrong_length() {
    let (_directory, path) = scratch();
    let image = sample(&path, 0);
    fs::write(&path, &image[..FIRST_OWNER * 8]).unwrap();
    let refusal = Pool::open(&path);
    assert!(matches!(refusal, Err(Error::Damaged("its length does not match its header"))));
}

/// A pool with one more owner has the record, with a check that is right.
#[test]
fn a_bucket_of_the_owner_after_the_last_is_refused() {
    let (_directory, path) = scratch();
    let larger = Pool::create(&path, Geometry::new(1024, 6, 4).unwrap().with_long_labels(2), TAG);
    let larger = larger.unwrap();
    let mut owners = Vec::from_iter((0..4).map(|n| larger.claim_owner(&[n], 0).unwrap()));
    owners[3].claim(0..1);
    drop((larger, owners));
    let place = word(&fs::read(&path).unwrap(), FIRST_BUCKET + OWNER_WORDS);
    assert_eq!(place as u32, 4);
    fs::remove_file(&path).unwrap();
    fs::write(&path, with(&sample(&path, 0), &[(FIRST_BUCKET, place)])).unwrap();
    assert!(matches!(Pool::open(&path), Err(Error::Damaged("a bucket's record is wrong"))));
}
