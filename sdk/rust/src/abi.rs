//! The raw definitions of version 1 of the Wasm ABI.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The arguments that the broker writes before it calls a hook. Only the broker creates a `Frame`.
#[repr(C)]
pub struct Frame {
    pub(crate) hook: u16,
    flags: u16,
    pub(crate) qos: u8,
    pub(crate) version: u8,
    pub(crate) size: u32,
    pub(crate) client_id: Span,
    pub(crate) username: Span,
    pub(crate) topic: Span,
    pub(crate) data: Span,
}

const _: () = assert!(std::mem::size_of::<Frame>() == 44);

impl Frame {
    #[inline]
    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.flags & flag as u16 != 0
    }
}

#[repr(C)]
pub struct Span {
    address: u32,
    length: u32,
}

impl Span {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // An empty span may have the address 0, but a slice must not.
        let address = self.address.max(1) as usize as *const u8;
        // SAFETY: the bytes last as long as the frame, and nothing writes to them meanwhile.
        unsafe { std::slice::from_raw_parts(address, self.length as usize) }
    }

    /// Do not use this for `Frame::data`, which is not text.
    #[inline]
    pub fn text(&self) -> &str {
        // SAFETY: the broker has validated every MQTT string, and the ABI promises UTF-8.
        unsafe { std::str::from_utf8_unchecked(self.bytes()) }
    }
}

#[derive(Clone, Copy)]
pub enum Flag {
    Retain = 1,
    Will = 2,
    Granted = 4,
    Password = 8,
    CleanStart = 16,
    Reauthentication = 32,
    Resumed = 64,
    Attributes = 128,
    Properties = 256,
}

#[derive(Clone, Copy)]
pub enum Field {
    Reason = 1,
    Note = 2,
    Address = 3,
    Listener = 4,
    Certificate = 5,
    Attributes = 6,
    Username = 7,
    Expires = 8,
    KeepAlive = 9,
    SessionExpiry = 10,
    AuthMethod = 11,
    AuthData = 12,
    AuthState = 13,
    Group = 14,
    Qos = 15,
    Retain = 16,
    Topic = 17,
    Payload = 18,
    UserProperties = 19,
    ContentType = 20,
    ResponseTopic = 21,
    CorrelationData = 22,
    MessageExpiry = 23,
    PayloadUtf8 = 24,
    Cause = 25,
    Time = 26,
}

impl Field {
    /// Replaces the contents of `out`, and reports whether there is a value.
    pub fn read(self, out: &mut Vec<u8>) -> bool {
        // SAFETY: `get` meets the contract of `fetch`.
        unsafe { fetch(out, |at, capacity| get(self as u32, at, capacity)) }
    }

    pub fn bytes(self) -> Option<Vec<u8>> {
        let mut value = Vec::new();
        self.read(&mut value).then_some(value)
    }

    pub fn text(self) -> Option<String> {
        self.bytes().map(into_text)
    }

    pub fn number(self) -> Option<u64> {
        // SAFETY: no memory is involved.
        unsafe { get_int(self as u32) }.try_into().ok()
    }

    pub fn set(self, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        // SAFETY: the broker only reads the slice.
        unsafe { set(self as u32, value.as_ptr(), value.len()) }
    }

    pub fn set_number(self, value: impl Into<i64>) {
        // SAFETY: no memory is involved.
        unsafe { set_int(self as u32, value.into()) }
    }
}

/// Calls `import` until the value fits in `out`. Shared state can grow between two calls.
///
/// # Safety
///
/// `import` must return a length or -1, and must write that many bytes if they fit the capacity.
pub unsafe fn fetch(out: &mut Vec<u8>, import: impl Fn(*mut u8, usize) -> i32) -> bool {
    out.clear();
    while let Ok(length) = usize::try_from(import(out.as_mut_ptr(), out.capacity())) {
        if length <= out.capacity() {
            out.set_len(length);
            return true;
        }
        out.reserve_exact(length);
    }
    false
}

pub fn into_text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap_or_else(|e| String::from_utf8_lossy(e.as_bytes()).into_owned())
}

pub fn to_time(unix_millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(unix_millis)
}

/// Converts a duration to milliseconds. Only `None` becomes 0, which means "never" in the ABI.
pub fn to_millis(duration: Option<Duration>) -> i64 {
    duration.map_or(0, |d| d.as_millis().clamp(1, i64::MAX as u128) as i64)
}

macro_rules! imports {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        #[cfg(target_arch = "wasm32")]
        #[link(wasm_import_module = "weir")]
        extern "C" {
            $(pub fn $name($($argument: $type),*) $(-> $result)?;)*
        }
        $(
            #[cfg(not(target_arch = "wasm32"))]
            pub unsafe fn $name($(_: $type),*) $(-> $result)? {
                panic!(concat!("weir: ", stringify!($name), " works only inside the broker"))
            }
        )*
    };
}

imports! {
    fn declare_filter(text: *const u8, length: usize);
    fn declare_method(text: *const u8, length: usize);
    fn declare_hooks(hooks: u32);
    fn declare_stable(hooks: u32);
    fn setting(key: *const u8, key_length: usize, out: *mut u8, capacity: usize) -> i32;
    fn log(level: u32, text: *const u8, length: usize);
    fn now() -> i64;
    fn random(out: *mut u8, length: usize);
    fn get(field: u32, out: *mut u8, capacity: usize) -> i32;
    fn get_int(field: u32) -> i64;
    fn set(field: u32, value: *const u8, length: usize);
    fn set_int(field: u32, number: i64);
    fn state_get(key: *const u8, key_length: usize, out: *mut u8, capacity: usize) -> i32;
    fn state_set(key: *const u8, key_length: usize, value: *const u8, length: usize, ttl: i64) -> i32;
    fn state_delete(key: *const u8, key_length: usize);
    fn state_increment(key: *const u8, key_length: usize, delta: i64, ttl: i64, sum: *mut i64) -> i32;
    fn count(name: *const u8, length: usize, delta: i64) -> i32;
    fn publish(topic: *const u8, topic_length: usize, payload: *const u8, length: usize, qos: u32, retain: u32) -> i32;
}
