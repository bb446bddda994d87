use std::borrow::Cow;

use crate::abi::{Field, Flag, Frame};
use crate::Pairs;

/// An authorized message, which `transform` may change. The broker validates the result.
/// A property that is set to empty is removed.
pub struct Message<'a> {
    topic: Cow<'a, str>,
    payload: Cow<'a, [u8]>,
    qos: u8,
    retain: bool,
    had_properties: bool,
}

impl<'a> Message<'a> {
    pub(crate) fn new(frame: &'a Frame) -> Self {
        Self {
            topic: frame.topic.text().into(),
            payload: frame.data.bytes().into(),
            qos: frame.qos,
            retain: frame.has(Flag::Retain),
            had_properties: frame.has(Flag::Properties),
        }
    }

    /// The topic.
    pub fn topic(&self) -> &str {
        &self.topic
    }

    /// Replaces the topic.
    pub fn set_topic(&mut self, topic: impl Into<String>) {
        self.topic = Cow::Owned(topic.into());
        Field::Topic.set(self.topic());
    }

    /// The payload.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// Replaces the payload.
    pub fn set_payload(&mut self, payload: impl Into<Vec<u8>>) {
        self.payload = Cow::Owned(payload.into());
        Field::Payload.set(self.payload());
    }

    /// The QoS.
    pub fn qos(&self) -> u8 {
        self.qos
    }

    /// Replaces the QoS.
    pub fn set_qos(&mut self, qos: u8) {
        self.qos = qos;
        Field::Qos.set_number(qos);
    }

    /// Whether the message is to be retained.
    pub fn retain(&self) -> bool {
        self.retain
    }

    /// Sets whether the message is to be retained.
    pub fn set_retain(&mut self, retain: bool) {
        self.retain = retain;
        Field::Retain.set_number(retain);
    }

    /// Whether the message came with any property. Unlike the getters below, this does not call
    /// the broker.
    pub fn had_properties(&self) -> bool {
        self.had_properties
    }

    /// The user properties.
    pub fn user_properties(&self) -> Pairs {
        Pairs(Field::UserProperties.bytes().unwrap_or_default())
    }

    /// Replaces all the user properties.
    pub fn set_user_properties(&mut self, properties: &Pairs) {
        Field::UserProperties.set(&properties.0);
    }

    /// The Content Type.
    pub fn content_type(&self) -> Option<String> {
        Field::ContentType.text()
    }

    /// Replaces the Content Type.
    pub fn set_content_type(&mut self, content_type: &str) {
        Field::ContentType.set(content_type);
    }

    /// The Response Topic.
    pub fn response_topic(&self) -> Option<String> {
        Field::ResponseTopic.text()
    }

    /// Replaces the Response Topic.
    pub fn set_response_topic(&mut self, topic: &str) {
        Field::ResponseTopic.set(topic);
    }

    /// The Correlation Data.
    pub fn correlation_data(&self) -> Option<Vec<u8>> {
        Field::CorrelationData.bytes()
    }

    /// Replaces the Correlation Data.
    pub fn set_correlation_data(&mut self, data: impl AsRef<[u8]>) {
        Field::CorrelationData.set(data);
    }

    /// The Message Expiry Interval, in seconds.
    pub fn expiry(&self) -> Option<u32> {
        Field::MessageExpiry.number().map(|seconds| seconds as u32)
    }

    /// Replaces or removes the Message Expiry Interval.
    pub fn set_expiry(&mut self, seconds: Option<u32>) {
        Field::MessageExpiry.set_number(seconds.map_or(-1, i64::from));
    }

    /// The Payload Format Indicator: whether the sender declares the payload to be UTF-8.
    pub fn is_utf8(&self) -> bool {
        Field::PayloadUtf8.number() == Some(1)
    }

    /// Replaces the Payload Format Indicator.
    pub fn set_utf8(&mut self, utf8: bool) {
        Field::PayloadUtf8.set_number(utf8);
    }
}
