//! The functions that the expansion of [`export!`](crate::export) calls. They are not part of the API.
//!
//! The unsafe functions may be called only on behalf of the broker, which makes one call at a time
//! into an instance.

#![allow(clippy::missing_safety_doc)] // the module's documentation covers safety

use std::cell::UnsafeCell;
use std::fmt::Display;

pub use crate::abi::Frame;
use crate::{
    Answer, Client, Event, Level, Login, Message, Publish, Receive, Setup, Subscribe, Verdict,
};

/// A value that lasts as long as the Wasm instance.
pub struct Instance<T>(UnsafeCell<Option<T>>);

// SAFETY: the value is reached only through the unsafe methods, and there is one thread.
unsafe impl<T> Sync for Instance<T> {}

impl<T> Instance<T> {
    #[allow(clippy::declare_interior_mutable_const)] // it only ever initializes a static
    pub const EMPTY: Self = Self(UnsafeCell::new(None));

    pub unsafe fn start<E: Display>(&self, new: impl FnOnce(&Setup) -> Result<T, E>) -> i32 {
        // Without this, a panic would show only as a trap.
        std::panic::set_hook(Box::new(|panic| {
            crate::log(Level::Error, panic.to_string())
        }));
        let started = new(&Setup(())).map(|plugin| *self.0.get() = Some(plugin));
        Answer::<()>::send(started)
    }

    /// Borrows the value for one call. A returned reference would be `'static`, so a hook could
    /// keep it while the next hook changes the value.
    #[inline(always)]
    pub unsafe fn with(&self, call: impl FnOnce(&mut T) -> i32) -> i32 {
        call((*self.0.get()).as_mut().expect("weir_init has not run"))
    }
}

pub unsafe fn buffer(size: usize) -> *mut u32 {
    static BUFFER: Instance<Vec<u32>> = Instance::EMPTY;
    // The old buffer is freed first, so that the new one can take its place.
    let buffer = (*BUFFER.0.get()).insert(Vec::new());
    match buffer.try_reserve_exact(size / 4 + 1) {
        Ok(()) => buffer.as_mut_ptr(),
        Err(_) => std::ptr::null_mut(),
    }
}

#[inline]
pub fn authenticate<A: Answer<Verdict>>(
    frame: &Frame,
    hook: impl FnOnce(&mut Client, &mut Login) -> A,
) -> i32 {
    hook(&mut Client::new(frame), &mut Login(frame)).send()
}

#[inline]
pub fn authorize_publish<A: Answer<Verdict>>(
    frame: &Frame,
    hook: impl FnOnce(&Client, &Publish) -> A,
) -> i32 {
    hook(&Client::new(frame), &Publish(frame)).send()
}

#[inline]
pub fn authorize_subscribe<A: Answer<Verdict>>(
    frame: &Frame,
    hook: impl FnOnce(&Client, &mut Subscribe) -> A,
) -> i32 {
    let qos = frame.qos;
    hook(&Client::new(frame), &mut Subscribe { frame, qos }).send()
}

#[inline]
pub fn authorize_receive<A: Answer<Verdict>>(
    frame: &Frame,
    hook: impl FnOnce(&Client, &Receive) -> A,
) -> i32 {
    hook(&Client::new(frame), &Receive(frame)).send()
}

#[inline]
pub fn transform<A: Answer<Verdict>>(
    frame: &Frame,
    hook: impl FnOnce(&Client, &mut Message) -> A,
) -> i32 {
    hook(&Client::new(frame), &mut Message::new(frame)).send()
}

#[inline]
pub fn event<A: Answer<()>>(frame: &Frame, hook: impl FnOnce(&Client, &Event) -> A) -> i32 {
    Event::new(frame).map_or(0, |event| hook(&Client::new(frame), &event).send())
}
