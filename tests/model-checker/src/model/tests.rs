//! The model allows what the promises allow, and nothing else.

use super::*;

fn one_sector() -> Model {
    let mut model = Model::default();
    model.resize(1);
    model
}

fn write(model: &mut Model, value: Value) {
    model.begin_change(0..1, value);
    model.acknowledge(0..1, value, false);
}

fn finds(model: &mut Model, read: Tick, value: Value) -> bool {
    model.check(read, &sector::encode(value, 0..1)).is_ok()
}

/// Those of the values up to 9 that a new read may return.
fn readable(model: &mut Model) -> Vec<Value> {
    let may_hold = |&value: &Value| {
        let read = model.observe(0..1);
        finds(model, read, value)
    };
    (0..10).filter(may_hold).collect()
}

#[test]
fn an_unanswered_write_is_a_candidate_until_a_later_one_is_acknowledged() {
    let mut model = one_sector();
    write(&mut model, 1);
    model.begin_change(0..1, 2);
    assert_eq!(readable(&mut model), [1, 2]);
    write(&mut model, 3);
    assert_eq!(readable(&mut model), [3]);
}

#[test]
fn a_flush_covers_only_what_was_acknowledged_before_it() {
    let mut model = one_sector();
    write(&mut model, 1);
    write(&mut model, 2);
    model.begin_change(0..1, 3);
    let sent = model.tick();
    model.acknowledge(0..1, 3, false);
    model.flushed(sent);
    assert_eq!(readable(&mut model), [3]);
    model.lose_pool();
    assert_eq!(readable(&mut model), [2, 3]);
}

#[test]
fn a_durable_write_needs_no_flush() {
    let mut model = one_sector();
    write(&mut model, 1);
    model.begin_change(0..1, 2);
    model.acknowledge(0..1, 2, true);
    model.lose_pool();
    assert_eq!(readable(&mut model), [2]);
}

#[test]
fn a_read_may_see_what_was_a_candidate_while_it_ran() {
    for (value, is_allowed) in [(0, false), (1, true), (2, true), (3, true), (4, false)] {
        let mut model = one_sector();
        write(&mut model, 1);
        let read = model.observe(0..1);
        write(&mut model, 2);
        write(&mut model, 3);
        assert_eq!(finds(&mut model, read, value), is_allowed, "{value}");
    }
}

#[test]
fn a_snapshot_keeps_the_value_that_is_first_read() {
    let mut model = one_sector();
    write(&mut model, 1);
    let began = model.observe(0..1);
    write(&mut model, 2);
    let mut snapshot = model.freeze(began);
    write(&mut model, 3);
    assert_eq!(readable(&mut snapshot.thaw()), [1, 2]);
    assert_eq!(readable(&mut snapshot), [1]);
}

#[test]
fn a_torn_or_misplaced_sector_is_refused() {
    let (old, new) = (sector::encode(1, 5..6), sector::encode(2, 5..6));
    assert_eq!(sector::decode(5, &new).unwrap(), 2);
    sector::decode(6, &new).unwrap_err();
    sector::decode(5, &[&new[..256], &old[256..]].concat()).unwrap_err();
}

/// Two sectors that are changed one request at a time.
struct Disk(Model);

impl Disk {
    fn new() -> Self {
        let mut model = Model::default();
        model.resize(2);
        Self(model)
    }

    fn change(&mut self, index: usize, value: Value, is_durable: bool) -> &mut Self {
        self.0.begin_change(index..index + 1, value);
        self.0.acknowledge(index..index + 1, value, is_durable);
        self
    }

    fn write(&mut self, index: usize, value: Value) -> &mut Self {
        self.change(index, value, false)
    }

    fn flush(&mut self) -> &mut Self {
        let sent = self.0.tick();
        self.0.flushed(sent);
        self
    }

    /// Those of the contents with values up to 9 that a lost host may leave.
    fn survivors(&self) -> Vec<[Value; 2]> {
        let contents = (0..100).map(|number| [number / 10, number % 10]);
        contents.filter(|values| self.0.moment_of(values).is_ok()).collect()
    }
}

#[test]
fn a_lost_host_leaves_no_write_without_the_commits_before_it() {
    let mut disk = Disk::new();
    disk.write(0, 1).flush().write(1, 2).flush().write(0, 3);
    assert_eq!(disk.survivors(), [[0, 0], [1, 0], [1, 2], [3, 2]]);
}

#[test]
fn a_durable_write_is_a_commit_of_itself_alone() {
    let mut disk = Disk::new();
    disk.change(0, 1, true).write(1, 2).change(0, 3, true).write(0, 4);
    assert_eq!(disk.survivors(), [[0, 0], [1, 0], [1, 2], [3, 0], [3, 2], [4, 0], [4, 2]]);
}

#[test]
fn a_flush_orders_no_write_that_was_sent_before_its_answer() {
    let mut disk = Disk::new();
    let sent = disk.write(0, 1).0.tick();
    disk.write(1, 2).0.flushed(sent);
    disk.write(1, 3);
    assert_eq!(disk.survivors(), [[0, 0], [0, 2], [1, 0], [1, 2], [1, 3]]);
}

#[test]
fn zeros_may_be_from_any_time_at_which_the_sector_had_them() {
    let mut disk = Disk::new();
    disk.write(0, 1).flush().write(1, 2).flush().write(1, 3).flush().write(1, 4).flush();
    disk.change(0, ZEROS, true);
    assert_eq!(disk.survivors(), [[0, 0], [0, 4], [1, 0], [1, 2], [1, 3], [1, 4]]);
}

#[test]
fn a_lost_host_keeps_the_commits_that_were_shipped() {
    let mut disk = Disk::new();
    let moment = disk.write(0, 1).flush().write(1, 2).0.tick();
    disk.flush().0.shipped(moment);
    assert_eq!(disk.survivors(), [[1, 0], [1, 2]]);
}

#[test]
fn a_lost_host_keeps_all_that_a_snapshot_has_stored() {
    let mut disk = Disk::new();
    let began = disk.write(0, 1).0.observe(0..2);
    disk.write(1, 2).0.freeze(began);
    assert_eq!(disk.survivors(), [[1, 0], [1, 2]]);
}

#[test]
fn a_flush_does_not_commit_what_a_power_cut_may_have_lost() {
    let mut disk = Disk::new();
    disk.write(0, 1).0.lose_pool();
    disk.flush().write(1, 2);
    assert_eq!(disk.survivors(), [[0, 0], [0, 2], [1, 0], [1, 2]]);
}

#[test]
fn what_a_lost_host_has_left_is_all_that_the_volume_may_hold() {
    let mut disk = Disk::new();
    disk.write(0, 1).flush().write(0, 2).flush();
    disk.0.lose_host(&[2, 1]).unwrap_err();
    disk.0.lose_host(&[1, 0]).unwrap();
    assert_eq!(readable(&mut disk.0), [1]);
    assert_eq!(disk.survivors(), [[1, 0]]);
}
