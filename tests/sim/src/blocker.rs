//! A blocker for the model store, which delays, reorders and fails requests.

use std::ops::Range;

use xseg::payload::Extents;
use xseg::{Endpoint, Event, Fault, Op, Outcome, PortOptions, Request, Segment};

use crate::env::Env;
use crate::store::{Store, is_change};

pub(crate) const PORT: &str = "blocker";

#[derive(Debug)]
struct Held {
    request: Request,
    /// The step at which it is carried out or, once it has an outcome, answered.
    due: u64,
    outcome: Option<Outcome>,
}

/// Dropping it is a kill.
#[derive(Debug)]
pub(crate) struct Blocker {
    endpoint: Endpoint,
    held: Vec<Held>,
    /// Until this step, every change fails.
    pub(crate) full_until: u64,
    /// Until this step, nothing happens.
    pub(crate) hung_until: u64,
}

impl Blocker {
    pub(crate) fn start(segment: &Segment) -> Self {
        let port = segment.bind(PORT, &PortOptions::default()).expect("the blocker's port is free");
        let endpoint = port.endpoint().expect("an endpoint");
        Self { endpoint, held: Vec::new(), full_until: 0, hung_until: 0 }
    }

    /// Gives the blocker a turn or restarts it, or neither.
    pub(crate) fn tend(
        this: &mut Option<Self>,
        segment: &Segment,
        env: &mut Env,
        store: &mut Store,
    ) {
        match this {
            Some(blocker) if env.rng.bool() => blocker.poll(env, store),
            None if env.one_in(10) => *this = Some(Self::start(segment)),
            _ => {}
        }
    }

    fn poll(&mut self, env: &mut Env, store: &mut Store) {
        while let Some(Event::Request(request)) = self.endpoint.receive() {
            self.check_order(&request);
            self.held.push(Held { request, due: delay(env), outcome: None });
        }
        if env.step < self.hung_until && !env.calm {
            return;
        }
        env.rng.shuffle(&mut self.held);
        let (step, full) = (env.step, env.step < self.full_until);
        for held in self.held.iter_mut().filter(|held| held.due <= step && held.outcome.is_none()) {
            let outcome = execute(env, store, &held.request, full);
            trace!(
                env,
                "store: {:?} {:?} -> {outcome:?}",
                held.request.object(),
                held.request.header()
            );
            if held.request.object().as_bytes().ends_with(b".migration")
                && is_change(held.request.header().op)
            {
                trace!(env, "{}", store.migration(&held.request.object()).trim_end());
            }
            (held.outcome, held.due) = (Some(outcome), delay(env) - 1);
        }
        for held in self.held.extract_if(.., |held| held.due <= step) {
            self.endpoint.reply(held.request, held.outcome.expect("it was due before"));
        }
        self.endpoint.flush();
    }

    /// The store may reorder what it holds, so no change may overlap write-back.
    fn check_order(&self, new: &Request) {
        for old in
            self.held.iter().map(|held| &held.request).filter(|old| old.object() == new.object())
        {
            let (ops, [a, b]) = ([old.header().op, new.header().op], [old, new].map(span));
            let is_race = ops.contains(&Op::WriteExtents)
                && ops.into_iter().all(is_change)
                && (a.start < b.end && b.start < a.end);
            assert!(!is_race, "{new:?} was sent while {old:?} was at the store");
        }
    }
}

impl Drop for Blocker {
    fn drop(&mut self) {
        self.endpoint.port().abandon();
    }
}

/// From a many-extent write's first byte to its last. Any other request counts for the whole object.
fn span(request: &Request) -> Range<u64> {
    if request.header().op != Op::WriteExtents {
        return 0..u64::MAX;
    }
    let extents = Extents::new(request.data(), request.header().arg as usize).flatten();
    let ranges = extents.map(|(offset, data)| offset..offset + data.len() as u64);
    ranges.reduce(|first, last| first.start..last.end).unwrap_or_default()
}

fn delay(env: &mut Env) -> u64 {
    let most = env.plan.store_delay * if env.one_in(30) { 10 } else { 1 };
    env.step + env.rng.u64(1..=most)
}

fn execute(env: &mut Env, store: &mut Store, request: &Request, full: bool) -> Outcome {
    if !env.calm && full && is_change(request.header().op) {
        return Err(Fault::NoSpace);
    }
    if env.calm || env.spares_store || !env.one_in(env.plan.store_faults) {
        return store.execute(request, usize::MAX);
    }
    env.note("the store fails a request");
    if matches!(request.header().op, Op::Read | Op::ReadStored) {
        request.data().fill(0xee);
    } else if env.rng.bool() {
        // It took effect all the same, or some of it did.
        let _ = store.execute(request, env.rng.usize(1..4));
    }
    Err(Fault::Io)
}
