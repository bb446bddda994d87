//! The host functions: the services that the broker offers to a plugin. The unsafe calls here are
//! sound because the broker only reads or fills the slices that it is given, and keeps no pointer to them.

use std::fmt;
use std::time::SystemTime;

use crate::abi;

/// The reason that the broker refused a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The state, the counters or the queue of messages is full.
    Full,
    /// An argument is invalid.
    Invalid,
    /// This hook may not publish.
    Forbidden,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Full => "there is no room",
            Self::Invalid => "an argument is invalid",
            Self::Forbidden => "this hook may not publish",
        })
    }
}

impl std::error::Error for Error {}

pub(crate) fn check(status: i32) -> Result<(), Error> {
    match status {
        0 => Ok(()),
        -2 => Err(Error::Full),
        -4 => Err(Error::Forbidden),
        _ => Err(Error::Invalid),
    }
}

/// The severity of a log line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)] // the names explain themselves
pub enum Level {
    Debug,
    Info,
    Warn,
    Error,
}

/// Writes a line to the broker's log. Lines are cut at 4 KiB and limited in rate. The output of
/// `println!` is discarded.
pub fn log(level: Level, text: impl AsRef<str>) {
    let text = text.as_ref();
    unsafe { abi::log(level as u32, text.as_ptr(), text.len()) }
}

/// A value from the plugin's configuration. Bytes that are not UTF-8 become U+FFFD.
pub fn setting(key: &str) -> Option<String> {
    setting_bytes(key).map(abi::into_text)
}

/// A value from the plugin's configuration, exactly as it was given.
pub fn setting_bytes(key: &str) -> Option<Vec<u8>> {
    let mut value = Vec::new();
    let found = unsafe {
        abi::fetch(&mut value, |out, capacity| {
            abi::setting(key.as_ptr(), key.len(), out, capacity)
        })
    };
    found.then_some(value)
}

/// The current time, to a millisecond. `SystemTime::now` panics on this target.
pub fn now() -> SystemTime {
    abi::to_time(unsafe { abi::now() } as u64)
}

/// Fills `out` with cryptographically secure random bytes.
pub fn random(out: &mut [u8]) {
    unsafe { abi::random(out.as_mut_ptr(), out.len()) }
}

/// Adds to a counter. A plugin may have 256 counters, with names of up to 64 letters, digits and underscores.
pub fn count(name: &str, delta: u64) -> Result<(), Error> {
    let delta = delta.try_into().map_err(|_| Error::Invalid)?;
    check(unsafe { abi::count(name.as_ptr(), name.len(), delta) })
}

/// Queues a message. No publish or transform hook is called for the message. Publishing is
/// forbidden in `new`. It is also forbidden in `authorize_receive` and for a dropped message, so
/// that it cannot cause a loop.
pub fn publish(topic: &str, payload: impl AsRef<[u8]>, qos: u8, retain: bool) -> Result<(), Error> {
    let payload = payload.as_ref();
    check(unsafe {
        abi::publish(
            topic.as_ptr(),
            topic.len(),
            payload.as_ptr(),
            payload.len(),
            qos.into(),
            retain.into(),
        )
    })
}
