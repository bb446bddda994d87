;; A plugin with no SDK: a client may publish only to topics that begin with the setting "prefix".
(module
  (import "weir" "setting" (func $setting (param i32 i32 i32 i32) (result i32)))
  (import "weir" "set" (func $set (param i32 i32 i32)))

  ;; 0: constants; 256: the prefix; 1024: the host's frames
  (memory (export "memory") 2)
  (data (i32.const 0) "prefix")
  (data (i32.const 16) "set a prefix of up to 256 bytes")
  (data (i32.const 64) "outside the prefix")
  (global $length (mut i32) (i32.const 0))

  (func (export "weir_abi_1"))

  (func (export "weir_buffer") (param $size i32) (result i32)
    (select (i32.const 1024) (i32.const 0) (i32.le_u (local.get $size) (i32.const 65536))))

  (func (export "weir_init") (result i32)
    (global.set $length (call $setting (i32.const 0) (i32.const 6) (i32.const 256) (i32.const 256)))
    (if (i32.le_u (global.get $length) (i32.const 256)) (then (return (i32.const 0))))
    (call $set (i32.const 1) (i32.const 16) (i32.const 31)) ;; REASON
    (i32.const 1))

  (func (export "weir_authorize_publish") (param $frame i32) (result i32) (local $i i32)
    (block $deny
      ;; The topic's address is at 28, and its length at 32.
      (br_if $deny (i32.lt_u (i32.load offset=32 (local.get $frame)) (global.get $length)))
      (loop $next
        (if (i32.eq (local.get $i) (global.get $length)) (then (return (i32.const 1)))) ;; allow
        (br_if $deny (i32.ne
          (i32.load8_u offset=256 (local.get $i))
          (i32.load8_u (i32.add (i32.load offset=28 (local.get $frame)) (local.get $i)))))
        (local.set $i (i32.add (local.get $i) (i32.const 1)))
        (br $next)))
    (call $set (i32.const 1) (i32.const 64) (i32.const 18)) ;; REASON
    (i32.const 0x8702))) ;; deny, not authorized
