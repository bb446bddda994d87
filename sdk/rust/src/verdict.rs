use std::borrow::Cow;
use std::fmt::Display;

use crate::abi::Field;

/// MQTT 5 reason codes that denials often carry.
pub mod code {
    /// Unspecified error.
    pub const UNSPECIFIED: u8 = 0x80;
    /// Bad user name or password, for `authenticate` only.
    pub const BAD_CREDENTIALS: u8 = 0x86;
    /// Not authorized, the default.
    pub const NOT_AUTHORIZED: u8 = 0x87;
    /// Banned, for `authenticate` only.
    pub const BANNED: u8 = 0x8A;
    /// Quota exceeded.
    pub const QUOTA_EXCEEDED: u8 = 0x97;
    /// Payload format invalid, not for a subscription.
    pub const PAYLOAD_FORMAT_INVALID: u8 = 0x99;
}

/// A hook's decision. It allocates nothing if its texts are literals.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Verdict {
    decision: u8,
    code: u8,
    reason: Option<Cow<'static, str>>,
    note: Option<Cow<'static, str>>,
}

const DENY: u8 = 2;

impl Verdict {
    #[inline]
    const fn new(decision: u8) -> Self {
        Self {
            decision,
            code: 0,
            reason: None,
            note: None,
        }
    }

    /// Leaves the decision to the other plugins.
    #[inline]
    pub const fn pass() -> Self {
        Self::new(0)
    }

    /// Admits a client, or grants an access unless a later plugin denies it. From `transform` it
    /// is the same as [`pass`](Self::pass).
    #[inline]
    pub const fn allow() -> Self {
        Self::new(1)
    }

    /// Refuses a client, an access or a message. The reason goes to an MQTT 5 client and the log.
    #[inline]
    pub fn deny(reason: impl Into<Cow<'static, str>>) -> Self {
        Self {
            reason: Some(reason.into()),
            ..Self::new(DENY)
        }
    }

    /// Sends the [reply](crate::Login::set_reply) to a client that named an Authentication Method.
    /// The client's answer goes to the same plugin.
    pub const fn challenge() -> Self {
        Self::new(3)
    }

    /// From `transform`, acknowledges the message and forwards nothing.
    pub const fn drop() -> Self {
        Self::new(4)
    }

    /// Gives a denial a reason [`code`]. A code that is not valid in the packet becomes 0x87.
    #[inline]
    pub fn with_code(mut self, code: u8) -> Self {
        if self.decision == DENY {
            self.code = code;
        }
        self
    }

    /// Adds a text that appears only in the log.
    pub fn with_note(mut self, note: impl Into<Cow<'static, str>>) -> Self {
        self.note = Some(note.into());
        self
    }
}

/// What a hook may return: `T`, or a `Result` of `T` with any error that implements `Display`. An
/// error counts as a denial and is logged. Unlike a panic, it does not make the broker discard the instance.
pub trait Answer<T> {
    #[doc(hidden)]
    fn send(self) -> i32;
}

impl Answer<Verdict> for Verdict {
    #[inline(always)]
    fn send(self) -> i32 {
        if let Some(reason) = self.reason {
            Field::Reason.set(&*reason);
        }
        if let Some(note) = self.note {
            Field::Note.set(&*note);
        }
        i32::from(self.code) << 8 | i32::from(self.decision)
    }
}

impl Answer<()> for () {
    fn send(self) -> i32 {
        0
    }
}

impl<T: Answer<T>, E: Display> Answer<T> for Result<T, E> {
    #[inline]
    fn send(self) -> i32 {
        self.map_or_else(|error| fail(&error), T::send)
    }
}

#[cold]
fn fail(error: &dyn Display) -> i32 {
    Field::Reason.set(error.to_string());
    -1
}
