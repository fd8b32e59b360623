//! Futures that wait by checking a condition at each poll.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

/// Calls `attempt` at each poll, until it returns a value.
pub async fn wait_for<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    poll_fn(|_| attempt().map_or(Poll::Pending, Poll::Ready)).await
}

/// Calls `condition` at each poll, until it returns true.
pub async fn wait_until(mut condition: impl FnMut() -> bool) {
    wait_for(|| condition().then_some(())).await
}

/// Returns the output of whichever future completes first, and drops the other. If both are ready,
/// `preferred` wins.
pub async fn race<T>(preferred: impl Future<Output = T>, other: impl Future<Output = T>) -> T {
    let (mut preferred, mut other) = (pin!(preferred), pin!(other));
    poll_fn(|context| match preferred.as_mut().poll(context) {
        Poll::Pending => other.as_mut().poll(context),
        ready => ready,
    })
    .await
}
