version: "2"

run:
  build-tags: [browser, mosquitto, overload, peers, release, toolchains]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errorlint
    - forcetypeassert
    - gocritic
    - gocyclo
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - predeclared
    - revive
    - sloglint
    - unconvert
    - unparam
    - usetesting
  settings:
    gocyclo:
      min-complexity: 25
    misspell:
      ignore-rules: [mosquitto]
    nolintlint:
      require-explanation: true
      require-specific: true
    staticcheck:
      # QF1008 would drop embedded field names that say which part of a struct is meant.
      checks: [all, -QF1008]
      dot-import-whitelist: [github.com/weirmq/weir/internal/mqtttest, github.com/weirmq/weir/cmd/weir/internal/weirtest]
  exclusions:
    presets: [std-error-handling]
    rules:
      # Transcripts read better without a package name on every word.
      - path: _test\.go
        linters: [revive]
        text: dot-imports

formatters:
  enable: [gofumpt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/weirmq/weir]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
