/* Write a policy for the Weir MQTT broker in C. Link it with weir.c; build.sh has the flags.
 *
 * A plugin defines any of the hooks that are declared here, and only those are exported. The
 * broker keeps a few instances of it, gives each one call at a time, and replaces one that traps.
 * So variables may hold settings and caches, but what must be shared or must last belongs in the
 * state. Standard output and error go to the broker's log, and so does a failed assert.
 *
 * No function keeps its arguments, and only those that say so allocate. */
#ifndef WEIR_H
#define WEIR_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef __wasm__
#define WEIR_EXPORT(name) __attribute__((export_name(#name))) name
#else
#define WEIR_EXPORT(name) name
#endif

/* Bytes and text */

/* Bytes or UTF-8 text, with no terminator. Print one with "%.*s", (int)s.len, s.ptr. */
typedef struct {
  const char *ptr;
  size_t len;
} weir_span;

/* Returns a span for a C string. */
static inline weir_span weir_str(const char *text) {
  weir_span span = {text, __builtin_strlen(text)};
  return span;
}

bool weir_equals(weir_span a, weir_span b);
bool weir_has_prefix(weir_span s, weir_span prefix);
bool weir_has_suffix(weir_span s, weir_span suffix);

/* Compares what a client has sent with a secret, in a time that depends only on the length of what
 * was sent. An empty secret equals nothing, so a missing setting admits nobody. */
bool weir_secret_equals(weir_span given, weir_span secret);

/* Frees a span that this SDK has allocated. Such a span is followed by a NUL, so its ptr is also a
 * C string. Its ptr is NULL if there was no value. The SDK traps if it runs out of memory. */
void weir_free(weir_span owned);

/* A list of pairs is a span that holds names and values, in order. A name may repeat. */

/* Takes the first pair off *rest, or returns false at the end. */
bool weir_pairs_next(weir_span *rest, weir_span *name, weir_span *value);
/* Returns the first value of a name, which points into pairs. Its ptr is NULL if there is no such name. */
weir_span weir_pairs_get(weir_span pairs, weir_span name);
/* Appends a pair to *owned, which must be all zeros or a result of weir_get, and must be freed
 * later. Its memory may move, so name and value must not point into it. */
void weir_pairs_add(weir_span *owned, weir_span name, weir_span value);
/* Removes every value of a name from *owned. The name must not point into it. */
void weir_pairs_delete(weir_span *owned, weir_span name);

/* The frame */

enum weir_hook {
  WEIR_HOOK_AUTHENTICATE = 1,
  WEIR_HOOK_PUBLISH = 2,
  WEIR_HOOK_SUBSCRIBE = 4,
  WEIR_HOOK_RECEIVE = 8,
  WEIR_HOOK_TRANSFORM = 16,
  WEIR_HOOK_CONNECTED = 32,
  WEIR_HOOK_DISCONNECTED = 64,
  WEIR_HOOK_SUBSCRIBED = 128,
  WEIR_HOOK_UNSUBSCRIBED = 256,
  WEIR_HOOK_DROPPED = 512
};

enum weir_flag {
  WEIR_FLAG_RETAIN = 1,            /* the message is to be retained */
  WEIR_FLAG_WILL = 2,              /* the message is a will */
  WEIR_FLAG_GRANTED = 4,           /* an earlier plugin has allowed the access */
  WEIR_FLAG_PASSWORD = 8,          /* there is a password, though it may be empty */
  WEIR_FLAG_CLEAN_START = 16,      /* the CONNECT's Clean Start */
  WEIR_FLAG_REAUTHENTICATION = 32, /* a connected client authenticates again */
  WEIR_FLAG_RESUMED = 64,          /* connected: the session was present */
  WEIR_FLAG_ATTRIBUTES = 128,      /* WEIR_ATTRIBUTES is not empty */
  WEIR_FLAG_PROPERTIES = 256       /* there are MQTT 5 properties to get */
};

/* A hook's arguments. They are valid until the hook returns, and weir_set does not change them.
 * Fields that do not apply to the hook are 0 or empty. */
typedef struct {
  uint16_t hook;   /* a weir_hook */
  uint16_t flags;  /* a sum of weir_flag */
  uint8_t qos;     /* publish, subscribe, transform, subscribed, dropped */
  uint8_t version; /* the client's protocol level: 3, 4 or 5 */
  uint32_t size;   /* publish, transform: the payload's length */
  weir_span client_id;
  weir_span username; /* empty for an anonymous client */
  weir_span topic;    /* or the filter, without any "$share/GROUP/" */
  union {
    weir_span password; /* authenticate */
    weir_span payload;  /* transform */
  };
} weir_frame;

/* Verdicts */

typedef int32_t weir_verdict;

enum {
  WEIR_PASS = 0,      /* lets other plugins decide; success, from weir_init and weir_event */
  WEIR_ALLOW = 1,     /* admits a client, or grants an access unless a later plugin denies it */
  WEIR_DENY = 2,      /* see weir_deny */
  WEIR_CHALLENGE = 3, /* sends WEIR_AUTH_DATA to a client that named a method */
  WEIR_DROP = 4,      /* from a transform: acknowledges the message and forwards nothing */
  WEIR_FAIL = -1      /* see weir_fail */
};

/* Common MQTT 5 reason codes for denials. A code that is not valid in the packet becomes 0x87. */
enum {
  WEIR_CODE_UNSPECIFIED = 0x80,
  WEIR_CODE_BAD_CREDENTIALS = 0x86, /* authenticate only */
  WEIR_CODE_NOT_AUTHORIZED = 0x87,
  WEIR_CODE_BANNED = 0x8A, /* authenticate only */
  WEIR_CODE_QUOTA_EXCEEDED = 0x97,
  WEIR_CODE_PAYLOAD_FORMAT_INVALID = 0x99 /* not for a subscription */
};

/* Returns a denial. The code may be 0. The reason goes to an MQTT 5 client and the log. */
weir_verdict weir_deny(uint8_t code, const char *reason);
/* Returns a failure, which denies and is logged. From weir_init, it stops the load. */
weir_verdict weir_fail(const char *reason);

/* The hooks, which the plugin defines */

/* Runs first in each instance, to read settings and make declarations. */
weir_verdict WEIR_EXPORT(weir_init)(void);
/* The first plugin that does not pass decides. If all pass, the client is refused. */
weir_verdict WEIR_EXPORT(weir_authenticate)(const weir_frame *frame);
/* These three are called on every plugin in order, until a plugin denies. A subscription is
 * authorized only once, so a right that can be withdrawn later also needs weir_authorize_receive. */
weir_verdict WEIR_EXPORT(weir_authorize_publish)(const weir_frame *frame);
weir_verdict WEIR_EXPORT(weir_authorize_subscribe)(const weir_frame *frame);
weir_verdict WEIR_EXPORT(weir_authorize_receive)(const weir_frame *frame);
/* May change, drop or deny an authorized message whose topic matches a declared filter. */
weir_verdict WEIR_EXPORT(weir_transform)(const weir_frame *frame);
/* Is called after an event, and for one client's events in order. frame->hook is the kind of event. */
weir_verdict WEIR_EXPORT(weir_event)(const weir_frame *frame);

/* Declarations, for weir_init */

/* Adds a filter for the topics that weir_transform is called for. A plugin with a transform needs
 * at least one filter. Besides using MQTT's wildcards, a filter may begin with "#" and a slash to
 * match any leading levels. */
void weir_declare_filter(const char *filter);
/* Adds an MQTT 5 Authentication Method that weir_authenticate supports. */
void weir_declare_method(const char *method);
/* Makes the broker call only these of the defined hooks. hooks is a sum of weir_hook values. */
void weir_declare_hooks(uint32_t hooks);
/* Declares that the verdicts of the publish or receive hook depend only on the settings, the
 * client, the topic, the QoS and the retain flag. The broker may then cache an allowed access until
 * the next reload. */
void weir_declare_stable(uint32_t hooks);

/* Fields: the values that are not in the frame, and the values that a hook can change */

typedef enum {
  /*                             form    get in                   set in */
  WEIR_REASON = 1,            /* text    -                        all */
  WEIR_NOTE = 2,              /* text    -                        all; only for the log */
  WEIR_ADDRESS = 3,           /* text    all                      - */
  WEIR_LISTENER = 4,          /* text    all                      - */
  WEIR_CERTIFICATE = 5,       /* text    all                      - */
  WEIR_ATTRIBUTES = 6,        /* pairs   all                      authenticate */
  WEIR_USERNAME = 7,          /* text    -                        authenticate */
  WEIR_EXPIRES = 8,           /* Unix ms authenticate             authenticate; 0 is never */
  WEIR_KEEP_ALIVE = 9,        /* seconds authenticate             - */
  WEIR_SESSION_EXPIRY = 10,   /* seconds authenticate             - */
  WEIR_AUTH_METHOD = 11,      /* text    authenticate             - */
  WEIR_AUTH_DATA = 12,        /* bytes   authenticate             authenticate: the reply */
  WEIR_AUTH_STATE = 13,       /* bytes   authenticate             authenticate: for the next round */
  WEIR_GROUP = 14,            /* text    subscribe, dropped       - */
  WEIR_QOS = 15,              /* number  -                        subscribe (lower only), transform */
  WEIR_RETAIN = 16,           /* 0 or 1  -                        transform */
  WEIR_TOPIC = 17,            /* text    -                        transform */
  WEIR_PAYLOAD = 18,          /* bytes   -                        transform */
  WEIR_USER_PROPERTIES = 19,  /* pairs   authenticate, transform  transform */
  WEIR_CONTENT_TYPE = 20,     /* text    transform                transform */
  WEIR_RESPONSE_TOPIC = 21,   /* text    transform                transform */
  WEIR_CORRELATION_DATA = 22, /* bytes   transform                transform */
  WEIR_MESSAGE_EXPIRY = 23,   /* seconds transform                transform; -1 is none */
  WEIR_PAYLOAD_UTF8 = 24,     /* 0 or 1  transform                transform */
  WEIR_CAUSE = 25,            /* text    disconnected, dropped    - */
  WEIR_TIME = 26              /* Unix ms events                   - */
} weir_field;

/* Gets a text, bytes or pairs field. Free it with weir_free. */
weir_span weir_get(weir_field field);
/* Like weir_get, but does not allocate. Returns the value's full length, or -1 if there is no
 * value, and copies the value only if it fits. It adds no NUL. */
int32_t weir_get_into(weir_field field, void *out, size_t capacity);
/* Gets a number field, or -1 if it is absent. */
int64_t weir_get_int(weir_field field);
/* These replace a field. Setting a field that the hook may not set traps. */
void weir_set(weir_field field, weir_span value);
void weir_set_int(weir_field field, int64_t number);

/* The services that the broker offers to a plugin */

typedef enum { WEIR_OK = 0, WEIR_FULL = -2, WEIR_INVALID = -3, WEIR_FORBIDDEN = -4 } weir_status;
typedef enum { WEIR_DEBUG, WEIR_INFO, WEIR_WARN, WEIR_ERROR } weir_level;

/* Gets a value from the plugin's configuration. Free it with weir_free. */
weir_span weir_setting(const char *key);
/* Writes a line to the broker's log, like printf. Lines are cut at 4 KiB and limited in rate. */
void weir_log(weir_level level, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* Returns Unix time in milliseconds. */
int64_t weir_now(void);
/* Fills memory with cryptographically secure random bytes. */
void weir_random(void *out, size_t length);
/* Adds to a counter. A plugin may have 256 counters, with names of up to 64 letters, digits and underscores. */
weir_status weir_count(const char *name, int64_t delta);
/* Queues a message. No publish or transform hook is called for the message. Publishing is forbidden
 * in weir_init. It is also forbidden in weir_authorize_receive and for a dropped message, so that
 * it cannot cause a loop. */
weir_status weir_publish(weir_span topic, weir_span payload, uint8_t qos, bool retain);

/* The state is kept in the broker's memory. All instances share it, and it survives a reload but
 * not a restart. A ttl_ms of 0 means that the key never expires. */

/* Gets a value. Free it with weir_free. */
weir_span weir_state_get(weir_span key);
/* Like weir_state_get, but does not allocate. It works like weir_get_into. */
int32_t weir_state_get_into(weir_span key, void *out, size_t capacity);
weir_status weir_state_set(weir_span key, weir_span value, int64_t ttl_ms);
void weir_state_delete(weir_span key);
/* Adds to a number atomically, and stores the result in *sum. ttl_ms applies only if the key is
 * new. The other functions represent a number as decimal text. */
weir_status weir_state_increment(weir_span key, int64_t delta, int64_t ttl_ms, int64_t *sum);

#ifdef __cplusplus
}
#endif

#endif
