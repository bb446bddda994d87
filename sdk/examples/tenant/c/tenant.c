/* Gives each user the topics under their own name, and turns raw payloads into JSON. */
#include <stdlib.h>
#include <string.h>

#include "weir.h"

static weir_span token;

weir_verdict weir_init(void) {
  token = weir_setting("token");
  if (token.len == 0) weir_log(WEIR_WARN, "the setting token is missing, so every client is refused");
  weir_declare_filter("#/raw");
  weir_declare_stable(WEIR_HOOK_PUBLISH | WEIR_HOOK_RECEIVE);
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
  return weir_deny(0, "outside the tenant's topics");
}

weir_verdict weir_authorize_publish(const weir_frame *frame) { return confine(frame); }
weir_verdict weir_authorize_subscribe(const weir_frame *frame) { return confine(frame); }
weir_verdict weir_authorize_receive(const weir_frame *frame) { return confine(frame); }

static char *put(char *at, weir_span text) {
  memcpy(at, text.ptr, text.len);
  return at + text.len;
}

weir_verdict weir_transform(const weir_frame *frame) {
  static const char digits[] = "0123456789abcdef";
  weir_span parent = {frame->topic.ptr, frame->topic.len - strlen("raw")}, payload = frame->payload;
  weir_span level = weir_str("json"), head = weir_str("{\"hex\":\""), tail = weir_str("\"}");

  char *topic = malloc(parent.len + level.len + head.len + 2 * payload.len + tail.len);
  if (topic == NULL) return weir_fail("out of memory");
  char *json = put(put(topic, parent), level);
  char *end = put(json, head);
  for (size_t i = 0; i < payload.len; i++) {
    uint8_t byte = payload.ptr[i];
    *end++ = digits[byte >> 4];
    *end++ = digits[byte & 15];
  }
  end = put(end, tail);

  weir_set(WEIR_TOPIC, (weir_span){topic, json - topic});
  weir_set(WEIR_PAYLOAD, (weir_span){json, end - json});
  free(topic);
  return WEIR_PASS;
}
