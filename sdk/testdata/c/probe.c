/* Uses all of the SDK. conformance_test.go says what it must do. */
#include <assert.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "weir.h"

#define SPAN(s) (int)(s).len, (s).len ? (s).ptr : ""
#define FLAG(name) ((f->flags & WEIR_FLAG_##name) != 0)

static char line[4096];
static size_t used;

__attribute__((format(printf, 1, 2))) static void say(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  used += vsnprintf(line + used, sizeof line - used, format, arguments);
  va_end(arguments);
  assert(used < sizeof line);
}

static void say_field(const char *label, weir_field field) {
  weir_span value = weir_get(field);
  assert(weir_get_into(field, NULL, 0) == (value.ptr ? (int32_t)value.len : -1));
  say("%s%s", label, value.ptr ? value.ptr : "");
  weir_free(value);
}

static void say_pairs(const char *label, weir_field field) {
  weir_span pairs = weir_get(field), rest = pairs, name, value;
  say("%s", label);
  while (weir_pairs_next(&rest, &name, &value)) say("%.*s:%.*s,", SPAN(name), SPAN(value));
  weir_free(pairs);
}

static void record(const char *key) {
  weir_state_set(weir_str(key), (weir_span){line, used}, 0);
  used = 0;
}

static int found(weir_span value) {
  int length = value.ptr ? (int)value.len : -1;
  weir_free(value);
  return length;
}

static void edit(weir_field field) {
  weir_span pairs = weir_get(field);
  weir_pairs_delete(&pairs, weir_str("role"));
  weir_pairs_add(&pairs, weir_str("clé"), weir_str(""));
  weir_set(field, pairs);
  weir_free(pairs);
}

static void use_host(void) {
  for (weir_level level = WEIR_DEBUG; level <= WEIR_ERROR; level++) weir_log(level, "línea %c", "diwe"[level]);
  weir_random(line, used = 16);
  record("random");
  say("%lld", weir_now());
  record("now");
  weir_span original = weir_state_get(weir_str("original")), greeting = weir_setting("greeting");
  weir_state_set(weir_str("copy"), original, 3600000);
  weir_state_delete(weir_str("original"));
  weir_span large = {calloc(1 << 20, 1), 1 << 20};
  int64_t sum = 0;
  weir_state_increment(weir_str("sum"), -5000000000, 3600000, &sum);
  say("setting=%s %d %d", greeting.ptr, found(weir_setting("empty")), found(weir_setting("absent")));
  say(" state=%d %d", found(weir_state_get(weir_str("empty"))), found(weir_state_get(weir_str("original"))));
  say(" sum=%lld", sum);
  say(" %d", weir_state_increment(weir_str("copy"), 1, 0, &sum));
  say(" count=%d %d", weir_count("calls", 3), weir_count("bad name", 1));
  say(" full=%d", weir_state_set(weir_str("large"), large, 0));
  say(" publish=%d", weir_publish(weir_str("out/é"), (weir_span){"\0\xff", 2}, 1, true));
  say(" %d", weir_publish(weir_str("out/#"), weir_str(""), 0, false));
  record("seen");
  weir_free(original);
  weir_free(greeting);
  weir_free(large);
}

static bool is(const weir_frame *f, const char *order) { return weir_equals(f->client_id, weir_str(order)); }

static weir_verdict obey(const weir_frame *f) {
  record("seen");
  assert(weir_has_prefix(f->topic, f->topic) && weir_has_suffix(f->topic, f->topic));
  assert(weir_has_suffix(f->username, weir_str("é")) == (f->username.len > 0));
  say("id=%.*s user=%.*s version=%d", SPAN(f->client_id), SPAN(f->username), f->version);
  say_field(" address=", WEIR_ADDRESS);
  say_field(" listener=", WEIR_LISTENER);
  say_field(" certificate=", WEIR_CERTIFICATE);
  say_pairs(" attributes=", WEIR_ATTRIBUTES);
  weir_span attributes = FLAG(ATTRIBUTES) ? weir_get(WEIR_ATTRIBUTES) : (weir_span){0};
  weir_span role = weir_pairs_get(attributes, weir_str("role"));
  say(" role=%.*s", SPAN(role.ptr ? role : weir_str("none")));
  weir_free(attributes);
  record("client");
  say("%zu", __builtin_wasm_memory_size(0));
  record("pages");

  if (is(f, "allow")) return WEIR_ALLOW;
  if (is(f, "challenge")) return WEIR_CHALLENGE;
  if (is(f, "drop")) return WEIR_DROP;
  if (is(f, "fail")) return weir_fail("it failed");
  if (is(f, "crash")) assert(!"it crashed");
  if (is(f, "host")) use_host();
  if (!is(f, "deny")) return WEIR_PASS;
  weir_set(WEIR_NOTE, weir_str("a note"));
  return weir_deny(WEIR_CODE_QUOTA_EXCEEDED, "trop tôt");
}

weir_verdict weir_init(void) {
  weir_span reason = weir_setting("refuse");
  if (reason.ptr) return weir_fail(reason.ptr);
  if (found(weir_setting("narrow")) >= 0) weir_declare_hooks(WEIR_HOOK_AUTHENTICATE | WEIR_HOOK_TRANSFORM | WEIR_HOOK_DROPPED);
  weir_declare_filter("a/#");
  weir_declare_filter("#/é");
  weir_declare_method("SCRAM");
  return WEIR_PASS;
}

weir_verdict weir_authenticate(const weir_frame *f) {
  say("password=%d %.*s secret=%d", FLAG(PASSWORD), SPAN(f->password), weir_secret_equals(f->password, weir_str("sésame")));
  say(" clean=%d again=%d", FLAG(CLEAN_START), FLAG(REAUTHENTICATION));
  say(" keepalive=%lld session=%lld", weir_get_int(WEIR_KEEP_ALIVE), weir_get_int(WEIR_SESSION_EXPIRY));
  say_pairs(" properties=", WEIR_USER_PROPERTIES);
  say_field(" method=", WEIR_AUTH_METHOD);
  say_field(" data=", WEIR_AUTH_DATA);
  say_field(" state=", WEIR_AUTH_STATE);
  say(" expires=%lld", weir_get_int(WEIR_EXPIRES));
  weir_verdict verdict = obey(f);
  if (is(f, "change")) {
    weir_span state = weir_get(WEIR_AUTH_STATE), data = weir_get(WEIR_AUTH_DATA);
    weir_set(WEIR_USERNAME, weir_str("zoë"));
    edit(WEIR_ATTRIBUTES);
    weir_set(WEIR_AUTH_DATA, state);
    weir_set(WEIR_AUTH_STATE, data);
    weir_set_int(WEIR_EXPIRES, weir_get_int(WEIR_EXPIRES) + 1000);
    weir_free(state);
    weir_free(data);
  }
  return verdict;
}

weir_verdict weir_authorize_publish(const weir_frame *f) {
  say("topic=%.*s qos=%d retain=%d will=%d size=%u granted=%d", SPAN(f->topic), f->qos, FLAG(RETAIN), FLAG(WILL), f->size, FLAG(GRANTED));
  return obey(f);
}

weir_verdict weir_authorize_subscribe(const weir_frame *f) {
  say("filter=%.*s", SPAN(f->topic));
  say_field(" group=", WEIR_GROUP);
  say(" qos=%d granted=%d", f->qos, FLAG(GRANTED));
  if (is(f, "change") && f->qos > 1) weir_set_int(WEIR_QOS, 1);
  return obey(f);
}

weir_verdict weir_authorize_receive(const weir_frame *f) {
  say("topic=%.*s granted=%d", SPAN(f->topic), FLAG(GRANTED));
  return obey(f);
}

weir_verdict weir_transform(const weir_frame *f) {
  int64_t expiry = weir_get_int(WEIR_MESSAGE_EXPIRY), utf8 = weir_get_int(WEIR_PAYLOAD_UTF8);
  say("topic=%.*s payload=%.*s qos=%d retain=%d properties=%d", SPAN(f->topic), SPAN(f->payload), f->qos, FLAG(RETAIN), FLAG(PROPERTIES));
  say_pairs(" ", WEIR_USER_PROPERTIES);
  say_field(" type=", WEIR_CONTENT_TYPE);
  say_field(" response=", WEIR_RESPONSE_TOPIC);
  say_field(" correlation=", WEIR_CORRELATION_DATA);
  say(" expiry=%lld utf8=%lld", expiry, utf8);
  if (is(f, "change")) {
    weir_set(WEIR_CORRELATION_DATA, f->payload);
    weir_set(WEIR_TOPIC, weir_str("b/é"));
    weir_set(WEIR_PAYLOAD, (weir_span){"\0\xff", 2});
    weir_set_int(WEIR_QOS, 1);
    weir_set_int(WEIR_RETAIN, !FLAG(RETAIN));
    edit(WEIR_USER_PROPERTIES);
    weir_set(WEIR_CONTENT_TYPE, weir_str("new/type"));
    weir_set(WEIR_RESPONSE_TOPIC, weir_str(""));
    weir_set_int(WEIR_MESSAGE_EXPIRY, expiry < 0 ? (int64_t)UINT32_MAX : -1);
    weir_set_int(WEIR_PAYLOAD_UTF8, !utf8);
  }
  return obey(f);
}

weir_verdict weir_event(const weir_frame *f) {
  say("kind=%d time=%lld resumed=%d topic=%.*s qos=%d", f->hook, weir_get_int(WEIR_TIME), FLAG(RESUMED), SPAN(f->topic), f->qos);
  say_field(" cause=", WEIR_CAUSE);
  say_field(" group=", WEIR_GROUP);
  return obey(f);
}
