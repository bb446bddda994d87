;; A plugin for version 1 of the ABI, with every import, export, field and result.
;; It never changes: what a later release adds gets a module of its own.
;;
;; Each hook does what the first letter of the client id says (see $obey), and then writes all that
;; it sees to the state: "hNN" is the header at offset NN, "fNN" is get(NN), and "nNN" is get_int(NN).
(module
  (import "weir" "declare_filter" (func $declare_filter (param i32 i32)))
  (import "weir" "declare_method" (func $declare_method (param i32 i32)))
  (import "weir" "declare_hooks" (func $declare_hooks (param i32)))
  (import "weir" "declare_stable" (func $declare_stable (param i32)))
  (import "weir" "setting" (func $setting (param i32 i32 i32 i32) (result i32)))
  (import "weir" "log" (func $log (param i32 i32 i32)))
  (import "weir" "now" (func $now (result i64)))
  (import "weir" "random" (func $random (param i32 i32)))
  (import "weir" "get" (func $get (param i32 i32 i32) (result i32)))
  (import "weir" "get_int" (func $get_int (param i32) (result i64)))
  (import "weir" "set" (func $set (param i32 i32 i32)))
  (import "weir" "set_int" (func $set_int (param i32 i64)))
  (import "weir" "state_get" (func $state_get (param i32 i32 i32 i32) (result i32)))
  (import "weir" "state_set" (func $state_set (param i32 i32 i32 i32 i64) (result i32)))
  (import "weir" "state_delete" (func $state_delete (param i32 i32)))
  (import "weir" "state_increment" (func $state_increment (param i32 i32 i64 i64 i32) (result i32)))
  (import "weir" "count" (func $count (param i32 i32 i64) (result i32)))
  (import "weir" "publish" (func $publish (param i32 i32 i32 i32 i32 i32) (result i32)))

  (import "wasi_snapshot_preview1" "args_sizes_get" (func $args_sizes_get (param i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "environ_sizes_get" (func $environ_sizes_get (param i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "clock_time_get" (func $clock_time_get (param i32 i64 i32) (result i32)))
  (import "wasi_snapshot_preview1" "random_get" (func $random_get (param i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "fd_write" (func $fd_write (param i32 i32 i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "fd_prestat_get" (func $fd_prestat_get (param i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "poll_oneoff" (func $poll_oneoff (param i32 i32 i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "proc_exit" (func $proc_exit (param i32)))

  ;; 0: a key; 8: a sum; 16: WASI's arguments; 256: texts; 1024: what is got; 65536: the host's frames
  (memory (export "memory") 1)
  (data (i32.const 256) "compat/#")
  (data (i32.const 272) "#/raw")
  (data (i32.const 288) "COMPAT")
  (data (i32.const 304) "refuse")
  (data (i32.const 320) "narrow")
  (data (i32.const 336) "greeting")
  (data (i32.const 352) "a reason")
  (data (i32.const 368) "a note")
  (data (i32.const 384) "new user")
  (data (i32.const 400) "new reply")
  (data (i32.const 416) "new state")
  (data (i32.const 432) "new/topic")
  (data (i32.const 448) "new payload")
  (data (i32.const 464) "new type")
  (data (i32.const 480) "new/response")
  (data (i32.const 496) "new data")
  (data (i32.const 512) "key")
  (data (i32.const 528) "40")
  (data (i32.const 544) "a line\n")
  (data (i32.const 560) "brief")
  (data (i32.const 576) "\01\00\00\00a\01\00\00\001\01\00\00\00a\00\00\00\00") ;; the pairs a=1 and a=

  (global $calls (mut i64) (i64.const -1))
  (global $results (mut i32) (i32.const 0))

  ;; The address and the length of the text that ends at the next 0.
  (func $text (param $at i32) (result i32 i32) (local $n i32)
    (loop $next
      (if (i32.load8_u (i32.add (local.get $at) (local.get $n)))
        (then (local.set $n (i32.add (local.get $n) (i32.const 1))) (br $next))))
    (local.get $at) (local.get $n))

  ;; A key of a letter and two digits, with no value yet.
  (func $key (param $letter i32) (param $n i32) (result i32 i32)
    (i32.store8 (i32.const 0) (local.get $letter))
    (i32.store8 (i32.const 1) (i32.add (i32.const 48) (i32.div_u (local.get $n) (i32.const 10))))
    (i32.store8 (i32.const 2) (i32.add (i32.const 48) (i32.rem_u (local.get $n) (i32.const 10))))
    (call $state_delete (i32.const 0) (i32.const 3))
    (i32.const 0) (i32.const 3))

  (func $keep_number (param $key i32) (param $size i32) (param $n i64)
    (drop (call $state_increment (local.get $key) (local.get $size) (local.get $n) (i64.const 0) (i32.const 8))))

  (func $keep_span (param $frame i32) (param $offset i32) (local $span i32)
    (local.set $span (i32.add (local.get $frame) (local.get $offset)))
    (if (i32.eqz (i32.load (local.get $span))) (then unreachable)) ;; an empty one has an address too
    (drop (call $state_set (call $key (i32.const 0x68) (local.get $offset))
      (i32.load (local.get $span)) (i32.load offset=4 (local.get $span)) (i64.const 0))))

  (func $keep_field (param $field i32) (local $size i32) (local $n i64)
    (local.set $size (call $get (local.get $field) (i32.const 1024) (i32.const 1024)))
    (if (i32.ne (local.get $size) (i32.const -1))
      (then (drop (call $state_set (call $key (i32.const 0x66) (local.get $field)) (i32.const 1024) (local.get $size) (i64.const 0)))))
    (local.set $n (call $get_int (local.get $field)))
    (if (i64.ne (local.get $n) (i64.const -1))
      (then (call $keep_number (call $key (i32.const 0x6e) (local.get $field)) (local.get $n)))))

  ;; "rNN" is the next of the results that a hook notes.
  (func $note_wide (param $n i64)
    (call $keep_number (call $key (i32.const 0x72) (global.get $results)) (local.get $n))
    (global.set $results (i32.add (global.get $results) (i32.const 1))))
  (func $note (param $n i32) (call $note_wide (i64.extend_i32_s (local.get $n))))

  (func $observe (param $frame i32) (local $field i32)
    (call $keep_number (call $key (i32.const 0x68) (i32.const 0)) (i64.load16_u (local.get $frame)))
    (call $keep_number (call $key (i32.const 0x68) (i32.const 2))
      (i64.and (i64.load16_u offset=2 (local.get $frame)) (i64.const 511))) ;; later flags are not its concern
    (call $keep_number (call $key (i32.const 0x68) (i32.const 4)) (i64.load8_u offset=4 (local.get $frame)))
    (call $keep_number (call $key (i32.const 0x68) (i32.const 5)) (i64.load8_u offset=5 (local.get $frame)))
    (call $keep_number (call $key (i32.const 0x68) (i32.const 8)) (i64.load32_u offset=8 (local.get $frame)))
    (call $keep_span (local.get $frame) (i32.const 12))
    (call $keep_span (local.get $frame) (i32.const 20))
    (call $keep_span (local.get $frame) (i32.const 28))
    (call $keep_span (local.get $frame) (i32.const 36))
    (loop $next
      (local.set $field (i32.add (local.get $field) (i32.const 1)))
      (call $keep_field (local.get $field))
      (br_if $next (i32.lt_u (local.get $field) (i32.const 26)))))

  (func $explain
    (call $set (i32.const 1) (call $text (i32.const 352)))  ;; REASON
    (call $set (i32.const 2) (call $text (i32.const 368)))) ;; NOTE

  (func $set_login
    (call $set (i32.const 6) (i32.const 576) (i32.const 19)) ;; ATTRIBUTES
    (call $set (i32.const 7) (call $text (i32.const 384)))   ;; USERNAME
    (call $set_int (i32.const 8) (i64.const 4102444800000))  ;; EXPIRES
    (call $set (i32.const 12) (call $text (i32.const 400)))  ;; AUTH_DATA
    (call $set (i32.const 13) (call $text (i32.const 416)))) ;; AUTH_STATE

  (func $set_message
    (call $set_int (i32.const 15) (i64.const 2))              ;; QOS
    (call $set_int (i32.const 16) (i64.const 0))              ;; RETAIN
    (call $set (i32.const 17) (call $text (i32.const 432)))   ;; TOPIC
    (call $set (i32.const 18) (call $text (i32.const 448)))   ;; PAYLOAD
    (call $set (i32.const 19) (i32.const 576) (i32.const 19)) ;; USER_PROPERTIES
    (call $set (i32.const 20) (call $text (i32.const 464)))   ;; CONTENT_TYPE
    (call $set (i32.const 21) (call $text (i32.const 480)))   ;; RESPONSE_TOPIC
    (call $set (i32.const 22) (call $text (i32.const 496)))   ;; CORRELATION_DATA
    (call $set_int (i32.const 23) (i64.const 4294967295))     ;; MESSAGE_EXPIRY
    (call $set_int (i32.const 24) (i64.const 0)))             ;; PAYLOAD_UTF8

  (func $send (result i32)
    (call $publish (call $text (i32.const 432)) (call $text (i32.const 448)) (i32.const 1) (i32.const 1)))

  (func $use_host
    (call $note (call $setting (call $text (i32.const 336)) (i32.const 2048) (i32.const 4))) ;; 0: it does not fit,
    (call $note (i32.load (i32.const 2048)))                                                 ;; 1: so nothing is copied
    (call $note (call $setting (call $text (i32.const 336)) (i32.const 2048) (i32.const 5))) ;; 2
    (call $note (call $setting (call $text (i32.const 304)) (i32.const -1) (i32.const 0)))   ;; 3: no length, any address
    (call $log (i32.const 0) (i32.const 2048) (i32.const 2))
    (call $log (i32.const 1) (i32.const 2048) (i32.const 3))
    (call $log (i32.const 2) (i32.const 2048) (i32.const 4))
    (call $log (i32.const 3) (i32.const 2048) (i32.const 5))

    (call $note (call $state_set (call $text (i32.const 512)) (call $text (i32.const 528)) (i64.const 3600000)))     ;; 4
    (call $note (call $state_increment (call $text (i32.const 512)) (i64.const 2) (i64.const 1) (i32.const 16)))     ;; 5
    (call $note_wide (i64.load (i32.const 16)))                                                                      ;; 6
    (call $note (call $state_get (call $text (i32.const 512)) (i32.const 2048) (i32.const 2)))                       ;; 7
    (call $note (i32.load16_u (i32.const 2048)))                                                                     ;; 8
    (call $state_delete (call $text (i32.const 512)))
    (call $note (call $state_get (call $text (i32.const 512)) (i32.const 2048) (i32.const 2)))                       ;; 9
    (call $note (call $state_set (call $text (i32.const 512)) (i32.const 0) (i32.const 65536) (i64.const 0)))        ;; 10: no room
    (call $note (call $state_set (call $text (i32.const 560)) (call $text (i32.const 528)) (i64.const 1)))           ;; 11
    (call $note (call $count (call $text (i32.const 512)) (i64.const 3)))                                            ;; 12
    (call $note (call $count (call $text (i32.const 352)) (i64.const 1)))                                            ;; 13: no name
    (call $note (call $publish (call $text (i32.const 256)) (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 0))) ;; 14: a wildcard
    (call $note (call $get (i32.const 9999) (i32.const 2048) (i32.const 64)))                                        ;; 15
    (call $note_wide (call $get_int (i32.const 9999)))                                                               ;; 16
    (call $note_wide (call $now))                                                                                    ;; 17
    (call $random (i32.const 3072) (i32.const 8))
    (call $note_wide (i64.load (i32.const 3072))))                                                                   ;; 18

  (func $use_wasi
    (i64.store (i32.const 16) (i64.const -1))
    (call $note (call $args_sizes_get (i32.const 16) (i32.const 20)))    ;; 0
    (call $note_wide (i64.load (i32.const 16)))                          ;; 1
    (i64.store (i32.const 16) (i64.const -1))
    (call $note (call $environ_sizes_get (i32.const 16) (i32.const 20))) ;; 2
    (call $note_wide (i64.load (i32.const 16)))                          ;; 3
    (call $note (call $fd_prestat_get (i32.const 3) (i32.const 16)))     ;; 4: there is no folder
    (i32.store (i32.const 16) (i32.const 544))
    (i32.store (i32.const 20) (i32.const 7))
    (call $note (call $fd_write (i32.const 1) (i32.const 16) (i32.const 1) (i32.const 24))) ;; 5
    (call $note (call $fd_write (i32.const 2) (i32.const 16) (i32.const 1) (i32.const 24))) ;; 6
    (call $note (i32.load (i32.const 24)))                                                  ;; 7
    (drop (call $clock_time_get (i32.const 0) (i64.const 0) (i32.const 16)))
    (call $note_wide (i64.div_u (i64.load (i32.const 16)) (i64.const 1000000)))             ;; 8
    (drop (call $random_get (i32.const 4096) (i32.const 8)))
    (call $note_wide (i64.load (i32.const 4096))))                                          ;; 9

  ;; The capital letters must trap.
  (func $misbehave (param $letter i32)
    (if (i32.eq (local.get $letter) (i32.const 0x41)) ;; Address
      (then (call $log (i32.const 1) (i32.const -2) (i32.const 4))))
    (if (i32.eq (local.get $letter) (i32.const 0x46)) ;; Field
      (then (call $set (i32.const 7) (call $text (i32.const 384)))))
    (if (i32.eq (local.get $letter) (i32.const 0x4e)) ;; Number
      (then (call $set_int (i32.const 16) (i64.const 2))))
    (if (i32.eq (local.get $letter) (i32.const 0x50)) ;; Pairs
      (then (call $set (i32.const 19) (i32.const 576) (i32.const 18))))
    (if (i32.eq (local.get $letter) (i32.const 0x44)) ;; Declaration
      (then (call $declare_filter (call $text (i32.const 256)))))
    (if (i32.eq (local.get $letter) (i32.const 0x45)) ;; Exit
      (then (call $proc_exit (i32.const 0))))
    (if (i32.eq (local.get $letter) (i32.const 0x53)) ;; Sleep
      (then
        (i64.store (i32.const 152) (i64.const 1000000000))
        (drop (call $poll_oneoff (i32.const 128) (i32.const 192) (i32.const 1) (i32.const 16)))))
    (if (i32.eq (local.get $letter) (i32.const 0x4c)) ;; Loop
      (then (loop $again (br $again)))))

  (func $obey (param $letter i32) (result i32)
    (if (i32.eq (local.get $letter) (i32.const 0x61)) (then (return (i32.const 1))))                       ;; allow
    (if (i32.eq (local.get $letter) (i32.const 0x64)) (then (call $explain) (return (i32.const 2))))       ;; deny
    (if (i32.eq (local.get $letter) (i32.const 0x71)) (then (return (i32.const 0x9702))))                  ;; quota
    (if (i32.eq (local.get $letter) (i32.const 0x63)) (then (call $set_login) (return (i32.const 3))))     ;; challenge
    (if (i32.eq (local.get $letter) (i32.const 0x76)) (then (return (i32.const 4))))                       ;; vanish: drop
    (if (i32.eq (local.get $letter) (i32.const 0x66)) (then (call $explain) (return (i32.const -1))))      ;; fail
    (if (i32.eq (local.get $letter) (i32.const 0x6a)) (then (return (i32.const 200))))                     ;; junk
    (if (i32.eq (local.get $letter) (i32.const 0x6c)) (then (call $set_int (i32.const 15) (i64.const 1)))) ;; lower
    (if (i32.eq (local.get $letter) (i32.const 0x74)) (then (call $set_message)))                          ;; transform
    (if (i32.eq (local.get $letter) (i32.const 0x6b)) (then (call $set_int (i32.const 23) (i64.const -1)))) ;; keep for ever
    (if (i32.eq (local.get $letter) (i32.const 0x73)) (then (call $note (call $send))))                    ;; send
    (if (i32.eq (local.get $letter) (i32.const 0x68)) (then (call $use_host)))                             ;; host
    (if (i32.eq (local.get $letter) (i32.const 0x77)) (then (call $use_wasi)))                             ;; wasi
    (call $misbehave (local.get $letter))
    (i32.const 0))

  ;; "c00" is which export was called, and "c01" how many calls this instance has had.
  (func $hook (param $export i64) (param $frame i32) (result i32)
    (global.set $results (i32.const 0))
    (global.set $calls (i64.add (global.get $calls) (i64.const 1)))
    (call $keep_number (call $key (i32.const 0x63) (i32.const 0)) (local.get $export))
    (call $keep_number (call $key (i32.const 0x63) (i32.const 1)) (global.get $calls))
    (call $obey (i32.load8_u (i32.load offset=12 (local.get $frame))))
    (call $observe (local.get $frame)))

  (func (export "weir_authenticate") (param i32) (result i32) (call $hook (i64.const 1) (local.get 0)))
  (func (export "weir_authorize_publish") (param i32) (result i32) (call $hook (i64.const 2) (local.get 0)))
  (func (export "weir_authorize_subscribe") (param i32) (result i32) (call $hook (i64.const 3) (local.get 0)))
  (func (export "weir_authorize_receive") (param i32) (result i32) (call $hook (i64.const 4) (local.get 0)))
  (func (export "weir_transform") (param i32) (result i32) (call $hook (i64.const 5) (local.get 0)))
  (func (export "weir_event") (param i32) (result i32) (call $hook (i64.const 6) (local.get 0)))

  (func (export "weir_abi_1") unreachable)

  ;; Each buffer is new memory, so the host has to follow both its growth and the address.
  (func (export "weir_buffer") (param $size i32) (result i32) (local $page i32)
    (local.set $page (memory.grow (i32.add (i32.shr_u (local.get $size) (i32.const 16)) (i32.const 1))))
    (select (i32.const 0) (i32.shl (local.get $page) (i32.const 16)) (i32.eq (local.get $page) (i32.const -1))))

  (func (export "_initialize") (global.set $calls (i64.const 0)))

  (func (export "weir_init") (result i32) (local $size i32)
    (if (i64.ne (global.get $calls) (i64.const 0)) (then unreachable))
    (local.set $size (call $setting (call $text (i32.const 304)) (i32.const 1024) (i32.const 1024)))
    (if (i32.ne (local.get $size) (i32.const -1))
      (then (call $set (i32.const 1) (i32.const 1024) (local.get $size)) (return (i32.const 7))))
    (if (i32.eqz (call $setting (call $text (i32.const 320)) (i32.const 0) (i32.const 0)))
      (then (call $declare_hooks (i32.const 66)) (return (i32.const 0)))) ;; publish and disconnected
    (call $declare_filter (call $text (i32.const 256)))
    (call $declare_filter (call $text (i32.const 272)))
    (call $declare_method (call $text (i32.const 288)))
    (call $declare_stable (i32.const 10)) ;; publish and receive
    (call $note (call $send))
    (i32.const 0)))
