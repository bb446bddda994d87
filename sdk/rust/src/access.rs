//! The arguments of the three authorize hooks. Only getting a subscription's group and limiting its
//! QoS call the broker or allocate.

use crate::abi::{Field, Flag, Frame};

/// A message that a client wants to publish.
pub struct Publish<'a>(pub(crate) &'a Frame);

impl<'a> Publish<'a> {
    /// The message's topic.
    #[inline]
    pub fn topic(&self) -> &'a str {
        self.0.topic.text()
    }

    /// The message's QoS.
    #[inline]
    pub fn qos(&self) -> u8 {
        self.0.qos
    }

    /// Whether the message is to be retained.
    #[inline]
    pub fn retain(&self) -> bool {
        self.0.has(Flag::Retain)
    }

    /// Whether the message is a will. A will is authorized at the CONNECT, and again when it is due
    /// to be published.
    #[inline]
    pub fn is_will(&self) -> bool {
        self.0.has(Flag::Will)
    }

    /// The payload's length.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.size as usize
    }

    /// Whether an earlier plugin has allowed this access.
    #[inline]
    pub fn granted(&self) -> bool {
        self.0.has(Flag::Granted)
    }
}

/// A subscription that a client requests. It is authorized only once, so a right that can be
/// withdrawn later also needs the receive hook.
pub struct Subscribe<'a> {
    pub(crate) frame: &'a Frame,
    pub(crate) qos: u8,
}

impl<'a> Subscribe<'a> {
    /// The topic filter, without any `$share/GROUP/`.
    #[inline]
    pub fn filter(&self) -> &'a str {
        self.frame.topic.text()
    }

    /// The GROUP of a shared subscription.
    pub fn group(&self) -> Option<String> {
        Field::Group.text()
    }

    /// The QoS that is to be granted.
    #[inline]
    pub fn qos(&self) -> u8 {
        self.qos
    }

    /// Grants no more than this QoS.
    pub fn limit_qos(&mut self, qos: u8) {
        self.qos = self.qos.min(qos);
        Field::Qos.set_number(self.qos);
    }

    /// Whether an earlier plugin has allowed this access.
    #[inline]
    pub fn granted(&self) -> bool {
        self.frame.has(Flag::Granted)
    }
}

/// A message that is about to be delivered to a client.
pub struct Receive<'a>(pub(crate) &'a Frame);

impl<'a> Receive<'a> {
    /// The message's topic.
    #[inline]
    pub fn topic(&self) -> &'a str {
        self.0.topic.text()
    }

    /// Whether an earlier plugin has allowed this access.
    #[inline]
    pub fn granted(&self) -> bool {
        self.0.has(Flag::Granted)
    }
}
