//! The rules by which a lease lets a standby take over.

use std::time::SystemTime;

use lease::LeaseRecord;
use xseg::payload::Lease;
use xseg::{Data, Fault, Flags};

const SESSION: u64 = 77;

fn ask(
    record: &LeaseRecord,
    holder: &str,
    flags: Flags,
    (epoch, session): (u64, u64),
) -> Result<LeaseRecord, Fault> {
    let mut buffer = [0; Lease::BYTES];
    let request = Lease(Data::from_slice(&mut buffer));
    request.set_holder(holder.as_bytes());
    request.set_session(epoch, session);
    LeaseRecord::decode(record.acquire(request, flags, SystemTime::now())?.encode())
}

fn with_standby() -> LeaseRecord {
    let held = ask(&LeaseRecord::vacant(), "primary", Flags::NONE, (0, 0)).unwrap();
    ask(&held, "", Flags::REGISTER_STANDBY, (held.epoch(), SESSION)).unwrap()
}

fn promote(record: &LeaseRecord, session: u64) -> Result<LeaseRecord, Fault> {
    ask(record, "standby", Flags::TAKE_OVER | Flags::FORCE, (0, session))
}

#[test]
fn only_the_registered_session_takes_over_and_it_may_ask_twice() {
    let (record, promoted) = (with_standby(), promote(&with_standby(), SESSION).unwrap());
    assert_eq!(promote(&record, SESSION + 1), Err(Fault::Conflict));
    assert_eq!(ask(&record, "standby", Flags::TAKE_OVER, (0, SESSION)), Err(Fault::Busy));
    assert_eq!(promote(&record, SESSION).unwrap().admit(record.epoch()), Err(Fault::Fenced));
    assert_eq!(promote(&promoted, SESSION), Ok(promoted));
}

#[test]
fn a_registration_ends_when_it_is_revoked_or_the_lease_is_forced() {
    let record = with_standby();
    let revoked = ask(&record, "", Flags::REGISTER_STANDBY, (record.epoch(), 0));
    let forced = ["primary", "other"].map(|holder| ask(&record, holder, Flags::FORCE, (0, 0)));
    for after in forced.into_iter().chain([revoked]).map(Result::unwrap) {
        assert_eq!(promote(&after, SESSION), Err(Fault::Conflict));
        assert_eq!(promote(&after, 0), Err(Fault::Conflict));
    }
}

#[test]
fn a_holder_that_has_forgotten_its_session_or_lost_its_epoch_is_refused() {
    let record = with_standby();
    assert_eq!(ask(&record, "primary", Flags::NONE, (0, 0)), Err(Fault::Conflict));
    assert_eq!(
        ask(&record, "", Flags::REGISTER_STANDBY, (record.epoch() - 1, 0)),
        Err(Fault::Fenced)
    );
}
