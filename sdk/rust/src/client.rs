use crate::abi::{Field, Flag, Frame};
use crate::Pairs;

/// The client that a hook is called for. It may be offline. Only `authenticate` can change it.
pub struct Client<'a> {
    frame: &'a Frame,
    new_username: Option<String>,
    has_attributes: bool,
}

impl<'a> Client<'a> {
    #[inline]
    pub(crate) fn new(frame: &'a Frame) -> Self {
        Self {
            frame,
            new_username: None,
            has_attributes: frame.has(Flag::Attributes),
        }
    }

    /// The client id.
    #[inline]
    pub fn id(&self) -> &'a str {
        self.frame.client_id.text()
    }

    /// The user name, which is empty for an anonymous client.
    #[inline]
    pub fn username(&self) -> &str {
        match &self.new_username {
            Some(username) => username,
            None => self.frame.username.text(),
        }
    }

    /// Replaces the user name, to which a persistent session belongs.
    pub fn set_username(&mut self, username: impl Into<String>) {
        Field::Username.set(self.new_username.insert(username.into()));
    }

    /// The MQTT protocol level: 3 (3.1), 4 (3.1.1) or 5.
    #[inline]
    pub fn version(&self) -> u8 {
        self.frame.version
    }

    /// The client's `HOST:PORT`.
    pub fn address(&self) -> String {
        Field::Address.text().unwrap_or_default()
    }

    /// The address that the client connected to, as configured.
    pub fn listener(&self) -> String {
        Field::Listener.text().unwrap_or_default()
    }

    /// The identity in the client's TLS certificate.
    pub fn certificate(&self) -> Option<String> {
        Field::Certificate.text()
    }

    /// The attributes that authenticators have attached to the client.
    pub fn attributes(&self) -> Pairs {
        let mut attributes = Pairs::new();
        self.read_attributes(&mut attributes);
        attributes
    }

    /// Like [`attributes`](Self::attributes), but reuses the memory of `into`.
    pub fn read_attributes(&self, into: &mut Pairs) {
        into.0.clear();
        if self.has_attributes {
            Field::Attributes.read(&mut into.0);
        }
    }

    /// Replaces the attributes, which later hooks see. They may take 64 KiB in all.
    pub fn set_attributes(&mut self, attributes: &Pairs) {
        Field::Attributes.set(&attributes.0);
        self.has_attributes = !attributes.is_empty();
    }
}
