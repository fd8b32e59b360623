//! Each type of request.

use std::mem::MaybeUninit;
use std::time::Duration;

use blkio::{Blkio, Blkioq, ReqFlags};

use crate::front_end::*;
use crate::noise;
use crate::server::{DISK_BYTES, OBJECT_BYTES, Server};

const SECTORS: u64 = DISK_BYTES / 512;

#[test]
fn reads_and_writes_span_pieces_and_objects_on_every_queue() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    assert_eq!(guest.capacity(), SECTORS);
    guest.expect(SECTORS - 8, &[0; 4096]);
    for (queue, (sector, len)) in
        [(0, 512), (2047, 3 << 20), (SECTORS - 9, 4608)].into_iter().enumerate()
    {
        let data = noise(sector, len);
        guest.queue = queue;
        guest.write(sector, &data);
        guest.queue = (queue + 1) % QUEUES;
        guest.expect(sector, &data);
    }
    guest.write(SECTORS, &[]);
}

#[test]
fn a_flush_stores_the_writes_before_it() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    guest.write(0, &noise(1, 8192));
    assert_eq!(server.dirty_bytes(), 8192);
    assert_eq!(guest.status(FLUSH, 0, &[]), OK);
    assert_eq!(server.dirty_bytes(), 0);
}

#[test]
fn a_driver_that_cannot_flush_gets_durable_writes() {
    let server = Server::start();
    let mut guest = Guest::with_features(&server.socket("disk"), !F_FLUSH);
    guest.write(0, &noise(1, 8192));
    assert_eq!(server.dirty_bytes(), 0);
}

#[test]
fn discard_and_write_zeroes_clear_their_range_alone() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    let mut image = noise(1, 3 * OBJECT_BYTES as usize);
    guest.write(0, &image);
    let cases = [
        (DISCARD, 1, 3, 0),
        (WRITE_ZEROES, 9, 1, 0),
        (WRITE_ZEROES, 2000, 3000, 1),
        (DISCARD, 7, 0, 0),
    ];
    for (kind, sector, count, flags) in cases {
        assert_eq!(guest.status(kind, 0, &range(sector, count, flags)), OK);
        image[sector as usize * 512..][..count as usize * 512].fill(0);
    }
    assert_eq!(guest.status(DISCARD, 0, &range(20, 1, 1)), UNSUPP);
    assert_eq!(guest.status(WRITE_ZEROES, 0, &range(20, 1, 2)), UNSUPP);
    assert_eq!(guest.status(DISCARD, 0, &[range(20, 1, 0), range(30, 1, 0)].concat()), IOERR);
    assert_eq!(guest.status(WRITE_ZEROES, 0, &range(20, SECTORS as u32, 0)), IOERR);
    assert_eq!(guest.status(WRITE_ZEROES, 0, &range(u64::MAX, 2, 0)), IOERR);
    guest.expect(0, &image);
}

#[test]
fn the_id_is_the_start_of_the_name() {
    let server = Server::start();
    let long = "a name of more than twenty bytes";
    server.volumes().create(long, 512).wait().unwrap();
    for (name, id) in
        [("disk", b"disk\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0"), (long, b"a name of more than ")]
    {
        let mut guest = Guest::connect(&server.socket(name));
        assert_eq!(guest.ask(header(GET_ID, 0), &[], 20), (OK, id.to_vec()));
    }
}

#[test]
fn a_bad_range_or_type_changes_nothing() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    assert_eq!(guest.status(OUT, SECTORS - 1, &[1; 1024]), IOERR);
    assert_eq!(guest.status(OUT, SECTORS - 1, &[1; 511]), IOERR);
    assert_eq!(guest.status(OUT, (1 << 55) + SECTORS - 1, &[1; 512]), IOERR);
    assert_eq!(guest.status(99, SECTORS - 1, &[1; 512]), UNSUPP);
    assert_eq!(guest.ask(header(IN, u64::MAX), &[], 512), (IOERR, vec![UNTOUCHED; 512]));
    guest.expect(SECTORS - 1, &[0; 512]);
}

#[test]
fn a_snapshot_is_read_only() {
    let server = Server::start();
    let (mut writer, data) = (Guest::connect(&server.socket("disk")), noise(1, 4096));
    writer.write(0, &data);
    server.volumes().snapshot("disk", "other").wait().unwrap();
    writer.write(0, &[7; 4096]);
    let mut guest = Guest::connect(&server.socket("other"));
    assert_eq!((writer.features & F_RO, guest.features & F_RO), (0, F_RO));
    assert_eq!(guest.status(OUT, 0, &[1; 512]), IOERR);
    assert_eq!(guest.status(DISCARD, 0, &range(0, 1, 0)), IOERR);
    assert_eq!(guest.status(WRITE_ZEROES, 0, &range(0, 1, 0)), IOERR);
    assert_eq!(guest.status(FLUSH, 0, &[]), OK);
    guest.expect(0, &data);
}

#[test]
fn a_failure_below_the_gateway_reaches_the_guest() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    server.volumes().configure("disk", |it| it.iops_limit = Some(1)).wait().unwrap();
    // The rate limit delays these, and the volume shrinks under the later ones.
    let sent: Vec<_> = (0..100).map(|head| guest.send(head, header(IN, 4096), &[], 512)).collect();
    guest.collect();
    server.volumes().resize("disk", 4096).wait().unwrap();
    (1..100).for_each(|_| _ = guest.collect());
    assert_eq!([sent[0], sent[99]].map(|sent| guest.outcome(sent).0), [OK, IOERR]);
}

#[test]
fn blkio_writes_zeroes_and_reads_on_two_queues() {
    const BLOCKS: usize = 16;
    fn finish(queue: &mut Blkioq, count: usize) {
        let mut completions: [_; BLOCKS] = std::array::from_fn(|_| MaybeUninit::uninit());
        let mut limit = Duration::from_secs(120);
        assert_eq!(queue.do_io(&mut completions, count, Some(&mut limit), None).unwrap(), count);
        // SAFETY: `do_io` has filled that many in.
        assert!(completions[..count].iter().all(|it| unsafe { it.assume_init_ref() }.ret == 0));
    }
    let server = Server::start();
    let mut client = Blkio::new("virtio-blk-vhost-user").unwrap();
    client.set_str("path", server.socket("disk").to_str().unwrap()).unwrap();
    client.connect().unwrap();
    client.set_i32("num-queues", 2).unwrap();
    let mut queues = client.start().unwrap().queues;
    let region = client.alloc_mem_region(2 * BLOCKS * 4096).unwrap();
    client.map_mem_region(&region).unwrap();
    let block = |index: usize| (region.addr + index * 4096) as *mut u8;

    for iteration in 0..200 {
        let mut data = noise(iteration, BLOCKS * 4096);
        // SAFETY: the region is mapped and twice as long, and no request is in flight.
        unsafe { block(0).copy_from(data.as_ptr(), data.len()) };
        for index in 0..BLOCKS {
            queues[0].write(index as u64 * 4096, block(index), 4096, index, ReqFlags::empty());
        }
        finish(&mut queues[0], BLOCKS);
        if iteration == 0 {
            queues[1].write_zeroes(512, 1024, 0, ReqFlags::empty());
            queues[1].flush(1, ReqFlags::empty());
            finish(&mut queues[1], 2);
            data[512..1536].fill(0);
        }
        queues[1].read(0, block(BLOCKS), data.len(), 0, ReqFlags::empty());
        finish(&mut queues[1], 1);
        // SAFETY: as above.
        assert!(data == unsafe { std::slice::from_raw_parts(block(BLOCKS), data.len()) });
    }
    client.unmap_mem_region(&region);
}
