/* Implements weir.h with version 1 of the Wasm ABI. */
#include "weir.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

_Static_assert(sizeof(weir_frame) == 44, "a plugin must be built for wasm32");

#define IMPORT(name) __attribute__((import_module("weir"), import_name(#name))) weir_host_##name

void IMPORT(declare_filter)(const char *text, size_t length);
void IMPORT(declare_method)(const char *text, size_t length);
void IMPORT(declare_hooks)(uint32_t hooks);
void IMPORT(declare_stable)(uint32_t hooks);
int32_t IMPORT(setting)(const char *key, size_t key_length, void *out, size_t capacity);
void IMPORT(log)(weir_level level, const char *text, size_t length);
int64_t IMPORT(now)(void);
void IMPORT(random)(void *out, size_t length);
int32_t IMPORT(get)(weir_field field, void *out, size_t capacity);
int64_t IMPORT(get_int)(weir_field field);
void IMPORT(set)(weir_field field, const char *value, size_t length);
void IMPORT(set_int)(weir_field field, int64_t number);
int32_t IMPORT(state_get)(const char *key, size_t key_length, void *out, size_t capacity);
weir_status IMPORT(state_set)(const char *key, size_t key_length, const char *value, size_t length, int64_t ttl);
void IMPORT(state_delete)(const char *key, size_t key_length);
weir_status IMPORT(state_increment)(const char *key, size_t key_length, int64_t delta, int64_t ttl, int64_t *sum);
weir_status IMPORT(count)(const char *name, size_t length, int64_t delta);
weir_status IMPORT(publish)(const char *topic, size_t topic_length, const char *payload, size_t length, int32_t qos,
                            int32_t retain);

void WEIR_EXPORT(weir_abi_1)(void);
void *WEIR_EXPORT(weir_buffer)(size_t size);

void weir_abi_1(void) {}

void *weir_buffer(size_t size) {
  static void *buffer;
  free(buffer); /* not realloc, which would copy the old frame */
  return buffer = malloc(size);
}

/* Bytes and text */

static bool same(const char *a, const char *b, size_t length) { return length == 0 || memcmp(a, b, length) == 0; }

bool weir_equals(weir_span a, weir_span b) { return a.len == b.len && same(a.ptr, b.ptr, b.len); }

bool weir_has_prefix(weir_span s, weir_span prefix) { return s.len >= prefix.len && same(s.ptr, prefix.ptr, prefix.len); }

bool weir_has_suffix(weir_span s, weir_span suffix) {
  return s.len >= suffix.len && same(s.ptr + (s.len - suffix.len), suffix.ptr, suffix.len);
}

bool weir_secret_equals(weir_span given, weir_span secret) {
  if (secret.len == 0) return false;
  volatile size_t difference = given.len ^ secret.len; /* volatile, so the loop cannot end early */
  for (size_t i = 0; i < given.len; i++) {
    difference |= (uint8_t)(given.ptr[i] ^ secret.ptr[i % secret.len]);
  }
  return difference == 0;
}

void weir_free(weir_span owned) { free((void *)owned.ptr); }

/* Resizes an allocated span, and returns its memory. */
static char *resize(weir_span *owned, size_t length) {
  char *memory = realloc((void *)owned->ptr, length + 1);
  if (memory == NULL) {
    weir_span text = weir_str("out of memory");
    weir_host_log(WEIR_ERROR, text.ptr, text.len);
    __builtin_trap();
  }
  memory[length] = '\0';
  *owned = (weir_span){memory, length};
  return memory;
}

/* Pairs */

static bool take(weir_span *rest, weir_span *text) {
  uint32_t length;
  if (rest->len < sizeof length) return false;
  memcpy(&length, rest->ptr, sizeof length);
  if (rest->len - sizeof length < length) return false;
  *text = (weir_span){rest->ptr + sizeof length, length};
  *rest = (weir_span){text->ptr + length, rest->len - sizeof length - length};
  return true;
}

static void append(weir_span *owned, weir_span text) {
  uint32_t length = text.len;
  size_t start = owned->len;
  char *at = resize(owned, start + sizeof length + length) + start;
  memcpy(at, &length, sizeof length);
  if (length > 0) memcpy(at + sizeof length, text.ptr, length);
}

bool weir_pairs_next(weir_span *rest, weir_span *name, weir_span *value) { return take(rest, name) && take(rest, value); }

weir_span weir_pairs_get(weir_span pairs, weir_span name) {
  for (weir_span candidate, value; weir_pairs_next(&pairs, &candidate, &value);) {
    if (weir_equals(candidate, name)) return value;
  }
  return (weir_span){0};
}

void weir_pairs_add(weir_span *owned, weir_span name, weir_span value) {
  append(owned, name);
  append(owned, value);
}

void weir_pairs_delete(weir_span *owned, weir_span name) {
  size_t kept = 0;
  weir_span rest = *owned, candidate, value;
  for (const char *pair = rest.ptr; weir_pairs_next(&rest, &candidate, &value); pair = rest.ptr) {
    if (weir_equals(candidate, name)) continue;
    memmove((char *)owned->ptr + kept, pair, rest.ptr - pair);
    kept += rest.ptr - pair;
  }
  if (kept < owned->len) resize(owned, kept);
}

/* Verdicts and declarations */

weir_verdict weir_deny(uint8_t code, const char *reason) {
  weir_set(WEIR_REASON, weir_str(reason));
  return code << 8 | WEIR_DENY;
}

weir_verdict weir_fail(const char *reason) {
  weir_set(WEIR_REASON, weir_str(reason));
  return WEIR_FAIL;
}

void weir_declare_filter(const char *filter) { weir_host_declare_filter(filter, strlen(filter)); }
void weir_declare_method(const char *method) { weir_host_declare_method(method, strlen(method)); }
void weir_declare_hooks(uint32_t hooks) { weir_host_declare_hooks(hooks); }
void weir_declare_stable(uint32_t hooks) { weir_host_declare_stable(hooks); }

/* Fields */

weir_span weir_get(weir_field field) {
  weir_span value = {0};
  int32_t length = weir_host_get(field, NULL, 0);
  if (length >= 0) weir_host_get(field, resize(&value, length), length);
  return value;
}

int32_t weir_get_into(weir_field field, void *out, size_t capacity) { return weir_host_get(field, out, capacity); }
int64_t weir_get_int(weir_field field) { return weir_host_get_int(field); }
void weir_set(weir_field field, weir_span value) { weir_host_set(field, value.ptr, value.len); }
void weir_set_int(weir_field field, int64_t number) { weir_host_set_int(field, number); }

/* Host functions */

weir_span weir_setting(const char *key) {
  weir_span value = {0};
  int32_t length = weir_host_setting(key, strlen(key), NULL, 0);
  if (length >= 0) weir_host_setting(key, strlen(key), resize(&value, length), length);
  return value;
}

void weir_log(weir_level level, const char *format, ...) {
  static char line[4096 + 1];
  va_list arguments;
  va_start(arguments, format);
  int length = vsnprintf(line, sizeof line, format, arguments);
  va_end(arguments);
  if (length >= 0) weir_host_log(level, line, (size_t)length < sizeof line ? (size_t)length : sizeof line - 1);
}

int64_t weir_now(void) { return weir_host_now(); }
void weir_random(void *out, size_t length) { weir_host_random(out, length); }
weir_status weir_count(const char *name, int64_t delta) { return weir_host_count(name, strlen(name), delta); }

weir_status weir_publish(weir_span topic, weir_span payload, uint8_t qos, bool retain) {
  return weir_host_publish(topic.ptr, topic.len, payload.ptr, payload.len, qos, retain);
}

weir_span weir_state_get(weir_span key) {
  weir_span value = {0};
  /* Loop, because another instance may change the value between two calls. */
  for (int32_t length; (length = weir_state_get_into(key, (void *)value.ptr, value.len)) >= 0;) {
    bool copied = (size_t)length <= value.len;
    resize(&value, length);
    if (copied) return value;
  }
  weir_free(value);
  return (weir_span){0};
}

int32_t weir_state_get_into(weir_span key, void *out, size_t capacity) {
  return weir_host_state_get(key.ptr, key.len, out, capacity);
}

weir_status weir_state_set(weir_span key, weir_span value, int64_t ttl_ms) {
  return weir_host_state_set(key.ptr, key.len, value.ptr, value.len, ttl_ms);
}

void weir_state_delete(weir_span key) { weir_host_state_delete(key.ptr, key.len); }

weir_status weir_state_increment(weir_span key, int64_t delta, int64_t ttl_ms, int64_t *sum) {
  return weir_host_state_increment(key.ptr, key.len, delta, ttl_ms, sum);
}
