//! Uses all of the SDK. conformance_test.go says what it must do.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use weir::{code, state, Client, Error, Event, EventKind, Hooks, Level, Login, Message, Pairs};
use weir::{Publish, Receive, Setup, Subscribe, Verdict};

struct Probe;

weir::export!(Probe: authenticate, authorize_publish, authorize_subscribe, authorize_receive, transform, event);

type Outcome<T = Verdict> = Result<T, Box<dyn std::error::Error>>;

impl Probe {
    fn new(setup: &Setup) -> Outcome<Self> {
        if let Some(reason) = weir::setting("refuse") {
            return Err(reason.into());
        }
        if weir::setting_bytes("narrow").is_some() {
            setup.only(Hooks::AUTHENTICATE | Hooks::TRANSFORM | Hooks::DROPPED);
        }
        setup.filter("a/#");
        setup.filter("#/é");
        setup.method("SCRAM");
        Ok(Self)
    }

    fn authenticate(&mut self, client: &mut Client, login: &mut Login) -> Outcome {
        let password = login.password().unwrap_or_default();
        let seen = format!(
            "password={} {} secret={} clean={} again={} keepalive={} session={} properties={} method={} data={} state={} expires={}",
            u8::from(login.password().is_some()),
            text(password),
            u8::from(weir::secret_equals(password, "sésame".as_bytes())),
            u8::from(login.clean_start()),
            u8::from(login.is_reauthentication()),
            login.keep_alive(),
            login.session_expiry(),
            list(&login.user_properties()),
            login.method().unwrap_or_default(),
            text(&login.data()),
            text(&login.state()),
            login.expires().map_or(0, millis),
        );
        let verdict = obey(client, seen);
        if client.id() == "change" {
            client.set_username("zoë");
            client.set_attributes(&edit(client.attributes()));
            login.set_reply(login.state());
            login.set_state(login.data());
            login.set_expires(login.expires().map(|time| time + Duration::from_secs(1)));
            assert_eq!(client.username(), "zoë");
        }
        verdict
    }

    fn authorize_publish(&self, client: &Client, p: &Publish) -> Outcome {
        let [retain, will, granted] = [p.retain(), p.is_will(), p.granted()].map(u8::from);
        let (topic, qos, size) = (p.topic(), p.qos(), p.size());
        obey(
            client,
            format!(
                "topic={topic} qos={qos} retain={retain} will={will} size={size} granted={granted}"
            ),
        )
    }

    fn authorize_subscribe(&self, client: &Client, s: &mut Subscribe) -> Outcome {
        let (filter, group) = (s.filter(), s.group().unwrap_or_default());
        let (qos, granted) = (s.qos(), u8::from(s.granted()));
        if client.id() == "change" {
            s.limit_qos(1);
            s.limit_qos(2);
        }
        obey(
            client,
            format!("filter={filter} group={group} qos={qos} granted={granted}"),
        )
    }

    fn authorize_receive(&self, client: &Client, r: &Receive) -> Outcome {
        obey(
            client,
            format!("topic={} granted={}", r.topic(), u8::from(r.granted())),
        )
    }

    fn transform(&self, client: &Client, m: &mut Message) -> Outcome {
        let seen = format!(
            "topic={} payload={} qos={} retain={} properties={} {} type={} response={} correlation={} expiry={} utf8={}",
            m.topic(),
            text(m.payload()),
            m.qos(),
            u8::from(m.retain()),
            u8::from(m.had_properties()),
            list(&m.user_properties()),
            m.content_type().unwrap_or_default(),
            m.response_topic().unwrap_or_default(),
            text(&m.correlation_data().unwrap_or_default()),
            m.expiry().map_or(-1, i64::from),
            u8::from(m.is_utf8()),
        );
        if client.id() == "change" {
            let payload = m.payload().to_vec();
            m.set_correlation_data(payload);
            m.set_topic("b/é");
            m.set_payload([0, 255]);
            m.set_qos(1);
            m.set_retain(!m.retain());
            m.set_user_properties(&edit(m.user_properties()));
            m.set_content_type("new/type");
            m.set_response_topic("");
            m.set_expiry(m.expiry().xor(Some(u32::MAX)));
            m.set_utf8(!m.is_utf8());
            assert_eq!((m.topic(), m.payload(), m.qos()), ("b/é", &[0, 255][..], 1));
        }
        obey(client, seen)
    }

    fn event(&mut self, client: &Client, e: &Event) -> Outcome<()> {
        let kind = match e.kind() {
            EventKind::Connected => 32,
            EventKind::Disconnected => 64,
            EventKind::Subscribed => 128,
            EventKind::Unsubscribed => 256,
            EventKind::Dropped => 512,
            _ => 0,
        };
        let seen = format!(
            "kind={kind} time={} resumed={} topic={} qos={} cause={} group={}",
            millis(e.time()),
            u8::from(e.resumed()),
            e.topic(),
            e.qos(),
            e.cause().unwrap_or_default(),
            e.group().unwrap_or_default(),
        );
        obey(client, seen).map(drop)
    }
}

fn obey(c: &Client, seen: String) -> Outcome {
    let who = format!(
        "id={} user={} version={} address={} listener={} certificate={} attributes={} role={}",
        c.id(),
        c.username(),
        c.version(),
        c.address(),
        c.listener(),
        c.certificate().unwrap_or_default(),
        list(&c.attributes()),
        c.attributes().get("role").unwrap_or("none"),
    );
    state::set("client", who, None)?;
    state::set("seen", seen, None)?;
    #[cfg(target_arch = "wasm32")]
    state::set("pages", std::arch::wasm32::memory_size(0).to_string(), None)?;
    Ok(match c.id() {
        "allow" => Verdict::allow(),
        "deny" => Verdict::deny("trop tôt")
            .with_code(code::QUOTA_EXCEEDED)
            .with_note("a note"),
        "challenge" => Verdict::challenge(),
        "drop" => Verdict::drop(),
        "fail" => return Err("it failed".into()),
        "crash" => panic!("it crashed"),
        "host" => use_host().map(|()| Verdict::pass())?,
        _ => Verdict::pass(),
    })
}

fn use_host() -> Result<(), Error> {
    for (level, name) in [
        (Level::Debug, "d"),
        (Level::Info, "i"),
        (Level::Warn, "w"),
        (Level::Error, "e"),
    ] {
        weir::log(level, format!("línea {name}"));
    }
    let (mut noise, hour) = ([0; 16], Some(Duration::from_secs(3600)));
    weir::random(&mut noise);
    state::set("random", noise, None)?;
    state::set("now", millis(weir::now()).to_string(), None)?;
    state::set("copy", state::get("original").unwrap_or_default(), hour)?;
    state::delete("original");
    let found = |value: Option<Vec<u8>>| value.map_or(-1, |value| value.len() as i64);
    let seen = format!(
        "setting={} {} {} state={} {} sum={} {} count={} {} full={} publish={} {}",
        weir::setting("greeting").unwrap_or_default(),
        found(weir::setting_bytes("empty")),
        found(weir::setting_bytes("absent")),
        found(state::get("empty")),
        found(state::get("original")),
        state::increment("sum", -5_000_000_000, hour)?,
        status(state::increment("copy", 1, None).map(drop)),
        status(weir::count("calls", 3)),
        status(weir::count("bad name", 1)),
        status(state::set("large", vec![0; 1 << 20], None)),
        status(weir::publish("out/é", [0, 255], 1, true)),
        status(weir::publish("out/#", "", 0, false)),
    );
    state::set("seen", seen, None)
}

fn edit(mut pairs: Pairs) -> Pairs {
    pairs.remove("role");
    pairs.add("clé", "");
    pairs
}

fn status(result: Result<(), Error>) -> i32 {
    match result {
        Ok(()) => 0,
        Err(Error::Full) => -2,
        Err(Error::Invalid) => -3,
        Err(Error::Forbidden) => -4,
        Err(_) => 1,
    }
}

fn list(pairs: &Pairs) -> String {
    pairs
        .iter()
        .flat_map(|(name, value)| [name, ":", value, ","])
        .collect()
}

fn text(bytes: &[u8]) -> &str {
    std::str::from_utf8(bytes).unwrap()
}

fn millis(time: SystemTime) -> u128 {
    time.duration_since(UNIX_EPOCH).unwrap().as_millis()
}
