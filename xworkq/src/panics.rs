//! Holding a job's panic back until the jobs behind it have run. That takes `std`.

/// The first panic among the jobs of one runner.
#[derive(Default)]
pub(crate) struct FirstPanic {
    #[cfg(feature = "std")]
    payload: Option<Box<dyn std::any::Any + Send>>,
}

impl FirstPanic {
    #[inline]
    pub(crate) fn catch(&mut self, job: impl FnOnce()) {
        #[cfg(feature = "std")]
        if let Err(payload) = std::panic::catch_unwind(std::panic::AssertUnwindSafe(job)) {
            self.payload.get_or_insert(payload);
        }
        #[cfg(not(feature = "std"))]
        job();
    }

    #[inline]
    pub(crate) fn resume(self) {
        #[cfg(feature = "std")]
        if let Some(payload) = self.payload {
            std::panic::resume_unwind(payload);
        }
    }
}
