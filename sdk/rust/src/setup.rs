use crate::abi;

/// The declarations that a plugin can make only while it starts.
pub struct Setup(pub(crate) ());

impl Setup {
    /// Adds a filter for the topics that `transform` is called for. A plugin with a `transform`
    /// needs at least one filter. Besides using MQTT's wildcards, a filter may begin with `#/` to
    /// match any leading levels, as in `#/raw`.
    pub fn filter(&self, filter: &str) {
        // SAFETY: the broker only reads the text.
        unsafe { abi::declare_filter(filter.as_ptr(), filter.len()) }
    }

    /// Adds an MQTT 5 Authentication Method that `authenticate` supports.
    pub fn method(&self, method: &str) {
        // SAFETY: the broker only reads the text.
        unsafe { abi::declare_method(method.as_ptr(), method.len()) }
    }

    /// Makes the broker call only these of the exported hooks, for example only some events, or
    /// only the hooks that the settings need.
    pub fn only(&self, hooks: Hooks) {
        // SAFETY: no memory is involved.
        unsafe { abi::declare_hooks(hooks.0.into()) }
    }

    /// Declares that the verdicts of `authorize_publish` or `authorize_receive` depend only on the
    /// settings, the client, the topic, the QoS and the retain flag. The broker may then cache an
    /// allowed access until the next reload.
    pub fn stable(&self, hooks: Hooks) {
        // SAFETY: no memory is involved.
        unsafe { abi::declare_stable(hooks.0.into()) }
    }
}

/// A set of hooks for [`Setup::only`] and [`Setup::stable`], joined with `|`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hooks(pub(crate) u16);

#[allow(missing_docs)] // each is the hook or the event of that name
impl Hooks {
    pub const AUTHENTICATE: Self = Self(1);
    pub const AUTHORIZE_PUBLISH: Self = Self(2);
    pub const AUTHORIZE_SUBSCRIBE: Self = Self(4);
    pub const AUTHORIZE_RECEIVE: Self = Self(8);
    pub const TRANSFORM: Self = Self(16);
    pub const CONNECTED: Self = Self(32);
    pub const DISCONNECTED: Self = Self(64);
    pub const SUBSCRIBED: Self = Self(128);
    pub const UNSUBSCRIBED: Self = Self(256);
    pub const DROPPED: Self = Self(512);
}

impl std::ops::BitOr for Hooks {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
