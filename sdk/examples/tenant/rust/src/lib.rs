//! Gives each user the topics under their own name, and turns raw payloads into JSON.

use weir::{code, Client, Hooks, Level, Login, Message, Publish, Receive, Setup, Subscribe, Verdict};

struct Tenant {
    token: Vec<u8>,
}

weir::export!(Tenant: authenticate, authorize_publish, authorize_subscribe, authorize_receive, transform);

impl Tenant {
    fn new(setup: &Setup) -> Result<Self, &'static str> {
        let token = weir::setting_bytes("token").unwrap_or_default();
        if token.is_empty() {
            weir::log(
                Level::Warn,
                "the setting token is missing, so every client is refused",
            );
        }
        setup.filter("#/raw");
        setup.stable(Hooks::AUTHORIZE_PUBLISH | Hooks::AUTHORIZE_RECEIVE);
        Ok(Self { token })
    }

    fn authenticate(&self, client: &Client, login: &Login) -> Verdict {
        let password = login.password().unwrap_or_default();
        if weir::secret_equals(password, &self.token) && is_plain_level(client.username()) {
            return Verdict::allow();
        }
        Verdict::deny("bad user name or password").with_code(code::BAD_CREDENTIALS)
    }

    fn authorize_publish(&self, client: &Client, publish: &Publish) -> Verdict {
        confine(client, publish.topic())
    }

    fn authorize_subscribe(&self, client: &Client, subscribe: &Subscribe) -> Verdict {
        confine(client, subscribe.filter())
    }

    fn authorize_receive(&self, client: &Client, receive: &Receive) -> Verdict {
        confine(client, receive.topic())
    }

    fn transform(&self, _: &Client, message: &mut Message) -> Verdict {
        if let Some(parent) = message.topic().strip_suffix("raw") {
            message.set_topic([parent, "json"].concat());
            message.set_payload(to_json(message.payload()));
        }
        Verdict::pass()
    }
}

/// Reports whether a user name is safe as the first level of a topic. Any other name could match
/// the topics of other users, or of the broker.
fn is_plain_level(name: &str) -> bool {
    !name.is_empty() && !name.starts_with('$') && !name.contains(['/', '+', '#'])
}

/// Inlined, so that an allowed access does not have to build a `Verdict` in memory.
#[inline(always)]
fn confine(client: &Client, topic: &str) -> Verdict {
    let (user, topic) = (client.username().as_bytes(), topic.as_bytes());
    // For a short name, a loop is cheaper than the call to memcmp that starts_with makes.
    let own = topic.get(user.len()) == Some(&b'/') && user.iter().zip(topic).all(|(a, b)| a == b);
    if own && !user.is_empty() {
        return Verdict::allow();
    }
    Verdict::deny("outside the tenant's topics")
}

fn to_json(payload: &[u8]) -> Vec<u8> {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let (head, tail) = (br#"{"hex":""#, br#""}"#);
    let mut json = Vec::with_capacity(head.len() + 2 * payload.len() + tail.len());
    json.extend(head);
    json.resize(head.len() + 2 * payload.len(), 0);
    for (pair, byte) in json[head.len()..].chunks_exact_mut(2).zip(payload) {
        pair[0] = DIGITS[usize::from(byte >> 4)];
        pair[1] = DIGITS[usize::from(byte & 15)];
    }
    json.extend(tail);
    json
}
