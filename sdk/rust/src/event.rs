use std::time::SystemTime;

use crate::abi::{self, Field, Flag, Frame};
use crate::Hooks;

/// Something that has happened to a client. The hook is called after the event, and one client's
/// events arrive in order.
pub struct Event<'a> {
    frame: &'a Frame,
    kind: EventKind,
}

/// The kind of an [`Event`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// The client was admitted.
    Connected,
    /// The client's connection has ended.
    Disconnected,
    /// The client was granted a subscription.
    Subscribed,
    /// The client has unsubscribed.
    Unsubscribed,
    /// A message for the client, or for a shared subscription, was dropped.
    Dropped,
}

impl<'a> Event<'a> {
    /// Returns `None` for a kind of event that a later release of Weir has added.
    pub(crate) fn new(frame: &'a Frame) -> Option<Self> {
        let kind = match Hooks(frame.hook) {
            Hooks::CONNECTED => EventKind::Connected,
            Hooks::DISCONNECTED => EventKind::Disconnected,
            Hooks::SUBSCRIBED => EventKind::Subscribed,
            Hooks::UNSUBSCRIBED => EventKind::Unsubscribed,
            Hooks::DROPPED => EventKind::Dropped,
            _ => return None,
        };
        Some(Self { frame, kind })
    }

    /// The kind of event.
    pub fn kind(&self) -> EventKind {
        self.kind
    }

    /// When the event happened.
    pub fn time(&self) -> SystemTime {
        abi::to_time(Field::Time.number().unwrap_or(0))
    }

    /// For `Connected`, whether the client's session was present.
    pub fn resumed(&self) -> bool {
        self.frame.has(Flag::Resumed)
    }

    /// The filter of `Subscribed` and `Unsubscribed`, and the topic of `Dropped`.
    pub fn topic(&self) -> &'a str {
        self.frame.topic.text()
    }

    /// The granted QoS for `Subscribed`, and the message's QoS for `Dropped`.
    pub fn qos(&self) -> u8 {
        self.frame.qos
    }

    /// An explanatory sentence for `Disconnected`, and the name of an incident for `Dropped`.
    pub fn cause(&self) -> Option<String> {
        Field::Cause.text()
    }

    /// The filter of the shared subscription that dropped a message. The client is then empty.
    pub fn group(&self) -> Option<String> {
        Field::Group.text()
    }
}
