//! This Weir plugin restricts each user to the topics under their own name.

use weir::{code, Client, Level, Login, Message, Publish, Receive, Setup, Subscribe, Verdict};

struct Policy {
    token: Vec<u8>,
}

// The broker calls only the hooks that are listed here.
weir::export!(Policy: authenticate, authorize_publish, authorize_subscribe, authorize_receive, transform);

impl Policy {
    fn new(setup: &Setup) -> Result<Self, &'static str> {
        let token = weir::setting_bytes("token").unwrap_or_default();
        if token.is_empty() {
            weir::log(
                Level::Warn,
                "the setting token is missing, so every client is refused",
            );
        }
        setup.filter("#");
        Ok(Self { token })
    }

    fn authenticate(&self, client: &mut Client, login: &mut Login) -> Verdict {
        let password = login.password().unwrap_or_default();
        if weir::secret_equals(password, &self.token) && is_plain_level(client.username()) {
            return Verdict::allow();
        }
        Verdict::deny("bad user name or password").with_code(code::BAD_CREDENTIALS)
    }

    fn authorize_publish(&self, client: &Client, publish: &Publish) -> Verdict {
        confine(client, publish.topic())
    }

    fn authorize_subscribe(&self, client: &Client, subscribe: &mut Subscribe) -> Verdict {
        confine(client, subscribe.filter())
    }

    fn authorize_receive(&self, client: &Client, receive: &Receive) -> Verdict {
        confine(client, receive.topic())
    }

    /// Sets the user property "sender" to the client id, replacing any value that the client has sent.
    fn transform(&self, client: &Client, message: &mut Message) -> Verdict {
        let mut properties = message.user_properties();
        properties.set("sender", client.id());
        message.set_user_properties(&properties);
        Verdict::pass()
    }
}

/// Reports whether a user name is safe as the first level of a topic. Any other name could match
/// the topics of other users, or of the broker.
fn is_plain_level(name: &str) -> bool {
    !name.is_empty() && !name.starts_with('$') && !name.contains(['/', '+', '#'])
}

fn confine(client: &Client, topic: &str) -> Verdict {
    match topic.split_once('/') {
        Some((owner, _)) if !owner.is_empty() && owner == client.username() => Verdict::allow(),
        _ => Verdict::deny("outside the user's topics"),
    }
}
