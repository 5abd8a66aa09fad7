//! The source of the current time. Services are given one, so that a test can move it.

#[cfg(test)]
use std::sync::Arc;

use super::time::Time;

#[derive(Clone, Debug, Default)]
pub enum Clock {
    #[default]
    System,
    /// Stands still until it is advanced. Its clones share one time.
    #[cfg(test)]
    Manual(Arc<parking_lot::Mutex<Time>>),
}

impl Clock {
    pub fn now(&self) -> Time {
        match self {
            Self::System => Time::from_millis(jiff::Timestamp::now().as_millisecond()),
            #[cfg(test)]
            Self::Manual(time) => *time.lock(),
        }
    }
}

#[cfg(test)]
impl Clock {
    /// A manual clock that reads `time`, which is in ISO 8601.
    pub fn at(time: &str) -> Self {
        Self::Manual(Arc::new(time.parse::<Time>().unwrap().into()))
    }

    pub fn advance(&self, by: std::time::Duration) {
        let Self::Manual(time) = self else { panic!("the system's clock cannot be moved") };
        let mut time = time.lock();
        *time = time.after(by);
    }
}
