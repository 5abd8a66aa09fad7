//! Two optimizations for the futures that every call goes through.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

/// Goes to the back of the run queue, without waiting for I/O as `tokio::task::yield_now` does.
///
/// Called before a write, it makes the calls that are ready all prepare, and then all write. The
/// peer is woken once for the burst, not once a call.
pub async fn yield_to_ready_tasks() {
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Does what `Box::pin(make())` does, but allocates first, so that the future is built in it.
/// Otherwise all of its kilobytes are copied there, though it has yet to use any.
#[inline(always)]
pub fn boxed_in_place<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}
