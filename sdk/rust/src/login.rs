use std::time::{SystemTime, UNIX_EPOCH};

use crate::abi::{self, Field, Flag, Frame};
use crate::Pairs;

/// A client's attempt to authenticate: a CONNECT, or a round of enhanced authentication.
pub struct Login<'a>(pub(crate) &'a Frame);

impl<'a> Login<'a> {
    /// The password; a re-authentication has none. Compare it with [`secret_equals`].
    pub fn password(&self) -> Option<&'a [u8]> {
        self.0.has(Flag::Password).then(|| self.0.data.bytes())
    }

    /// The CONNECT's Clean Start.
    pub fn clean_start(&self) -> bool {
        self.0.has(Flag::CleanStart)
    }

    /// The CONNECT's Keep Alive, in seconds.
    pub fn keep_alive(&self) -> u16 {
        Field::KeepAlive.number().unwrap_or(0) as u16
    }

    /// The CONNECT's Session Expiry Interval, in seconds.
    pub fn session_expiry(&self) -> u32 {
        Field::SessionExpiry.number().unwrap_or(0) as u32
    }

    /// The user properties of the CONNECT or the AUTH.
    pub fn user_properties(&self) -> Pairs {
        Pairs(Field::UserProperties.bytes().unwrap_or_default())
    }

    /// Whether a connected client is authenticating again. Its user name must end up the same as before.
    pub fn is_reauthentication(&self) -> bool {
        self.0.has(Flag::Reauthentication)
    }

    /// The Authentication Method, one of those given to [`Setup::method`](crate::Setup::method).
    pub fn method(&self) -> Option<String> {
        Field::AuthMethod.text()
    }

    /// The client's Authentication Data.
    pub fn data(&self) -> Vec<u8> {
        Field::AuthData.bytes().unwrap_or_default()
    }

    /// Sets the Authentication Data of a challenge, or of the final success.
    pub fn set_reply(&mut self, reply: impl AsRef<[u8]>) {
        Field::AuthData.set(reply);
    }

    /// The bytes that the previous round stored with `set_state`. Empty in the first round.
    pub fn state(&self) -> Vec<u8> {
        Field::AuthState.bytes().unwrap_or_default()
    }

    /// Stores bytes for the next round, which may run in another instance.
    pub fn set_state(&mut self, state: impl AsRef<[u8]>) {
        Field::AuthState.set(state);
    }

    /// When the client is to be disconnected.
    pub fn expires(&self) -> Option<SystemTime> {
        let millis = Field::Expires.number();
        millis.filter(|&millis| millis != 0).map(abi::to_time)
    }

    /// Sets the time at which the broker disconnects the client. `None` means never.
    pub fn set_expires(&mut self, time: Option<SystemTime>) {
        let since_epoch = time.map(|time| time.duration_since(UNIX_EPOCH).unwrap_or_default());
        Field::Expires.set_number(abi::to_millis(since_epoch));
    }
}

/// Compares what a client has sent with a secret, in a time that depends only on the length of
/// what was sent. An empty secret equals nothing, so a missing setting admits nobody.
///
/// ```
/// assert!(weir::secret_equals(b"sesame", b"sesame"));
/// assert!(!weir::secret_equals(b"sesamesesame", b"sesame"));
/// assert!(!weir::secret_equals(b"", b""));
/// ```
pub fn secret_equals(given: &[u8], secret: &[u8]) -> bool {
    let mut difference = given.len() ^ secret.len();
    for (a, b) in given.iter().zip(secret.iter().cycle()) {
        // SAFETY: this reads a local. The volatile read stops the optimizer from ending the loop early.
        difference = unsafe { std::ptr::read_volatile(&difference) } | usize::from(a ^ b);
    }
    difference == 0 && !secret.is_empty()
}
