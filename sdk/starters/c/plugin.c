/* This Weir plugin restricts each user to the topics under their own name. */
#include "weir/weir.h"

static weir_span token;

weir_verdict weir_init(void) {
  token = weir_setting("token");
  if (token.len == 0) weir_log(WEIR_WARN, "the setting token is missing, so every client is refused");
  weir_declare_filter("#");
  return WEIR_PASS;
}

/* Reports whether a user name is safe as the first level of a topic. Any other name could match the
 * topics of other users, or of the broker. */
static bool is_plain_level(weir_span name) {
  for (size_t i = 0; i < name.len; i++) {
    if (name.ptr[i] == '/' || name.ptr[i] == '+' || name.ptr[i] == '#') return false;
  }
  return name.len > 0 && name.ptr[0] != '$';
}

weir_verdict weir_authenticate(const weir_frame *frame) {
  if (weir_secret_equals(frame->password, token) && is_plain_level(frame->username)) return WEIR_ALLOW;
  return weir_deny(WEIR_CODE_BAD_CREDENTIALS, "bad user name or password");
}

static weir_verdict confine(const weir_frame *frame) {
  weir_span user = frame->username, topic = frame->topic;
  if (user.len > 0 && topic.len > user.len && topic.ptr[user.len] == '/' && weir_has_prefix(topic, user)) {
    return WEIR_ALLOW;
  }
  return weir_deny(0, "outside the user's topics");
}

weir_verdict weir_authorize_publish(const weir_frame *frame) { return confine(frame); }
weir_verdict weir_authorize_subscribe(const weir_frame *frame) { return confine(frame); }
weir_verdict weir_authorize_receive(const weir_frame *frame) { return confine(frame); }

/* Sets the user property "sender" to the client id, replacing any value that the client has sent. */
weir_verdict weir_transform(const weir_frame *frame) {
  weir_span properties = weir_get(WEIR_USER_PROPERTIES);
  weir_pairs_delete(&properties, weir_str("sender"));
  weir_pairs_add(&properties, weir_str("sender"), frame->client_id);
  weir_set(WEIR_USER_PROPERTIES, properties);
  weir_free(properties);
  return WEIR_PASS;
}
