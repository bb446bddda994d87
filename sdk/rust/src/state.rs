//! Keys and values in the broker's memory. All instances of a plugin share them, and they survive a
//! reload but not a restart. A `ttl` of `None` means that the key never expires.

// The unsafe calls are sound because the broker stays within the memory that it is given, and keeps
// no pointer to it.

use std::time::Duration;

use crate::host::check;
use crate::{abi, Error};

/// The value of a key.
pub fn get(key: &str) -> Option<Vec<u8>> {
    let mut value = Vec::new();
    read(key, &mut value).then_some(value)
}

/// Like [`get`], but reuses the memory of `into`. It reports whether there is a value.
pub fn read(key: &str, into: &mut Vec<u8>) -> bool {
    unsafe {
        abi::fetch(into, |out, capacity| {
            abi::state_get(key.as_ptr(), key.len(), out, capacity)
        })
    }
}

/// Sets a key.
pub fn set(key: &str, value: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<(), Error> {
    let (value, ttl) = (value.as_ref(), abi::to_millis(ttl));
    check(unsafe { abi::state_set(key.as_ptr(), key.len(), value.as_ptr(), value.len(), ttl) })
}

/// Deletes a key.
pub fn delete(key: &str) {
    unsafe { abi::state_delete(key.as_ptr(), key.len()) }
}

/// Adds to a number atomically, and returns the sum. `ttl` applies only if the key is new. [`get`]
/// and [`set`] represent a number as decimal text.
pub fn increment(key: &str, delta: i64, ttl: Option<Duration>) -> Result<i64, Error> {
    let (mut sum, ttl) = (0, abi::to_millis(ttl));
    check(unsafe { abi::state_increment(key.as_ptr(), key.len(), delta, ttl, &mut sum) })?;
    Ok(sum)
}
