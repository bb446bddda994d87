use crate::abi;

/// The declarations that a plugin can make only while it starts.
pub struct Setup(pub(crate) ());

impl Setup {
    /// Adds to the topics that `transform` sees; it needs at least one filter. Beside MQTT's
    /// wildcards, one may begin with `#/` to stand for any leading levels, as in `#/raw`.
    pub fn filter(&self, filter: &str) {
        // SAFETY: the broker only reads the text.
        unsafe { abi::declare_filter(filter.as_ptr(), filter.len()) }
    }

    /// Adds an MQTT 5 Authentication Method that `authenticate` speaks.
    pub fn method(&self, method: &str) {
        // SAFETY: the broker only reads the text.
        unsafe { abi::declare_method(method.as_ptr(), method.len()) }
    }

    /// Has only these of the exported hooks asked: some of the events, or those that the settings
    /// call for.
    pub fn only(&self, hooks: Hooks) {
        // SAFETY: no memory is involved.
        unsafe { abi::declare_hooks(hooks.0.into()) }
    }

    /// Says that the answers of `authorize_publish` or `authorize_receive` depend on nothing but
    /// the settings, the client, the topic, the QoS and the retain flag. The broker then need not
    /// ask again about what they have allowed, until a reload.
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
