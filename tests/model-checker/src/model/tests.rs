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
