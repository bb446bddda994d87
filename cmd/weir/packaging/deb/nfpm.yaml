# dist.sh runs nfpm in a folder that it has laid out, and sets the variables.
name: weir
arch: ${ARCH}
version: ${VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: net
priority: optional
homepage: https://github.com/weirmq/weir
description: |
  MQTT broker for fleets of devices
  Weir serves MQTT 3.1, 3.1.1 and 5 over TCP, TLS and WebSocket. It stores a
  message before it acknowledges it, and takes its policy from plugins.
depends: [adduser, init-system-helpers (>= 1.60), procps]
recommends: [ca-certificates]
umask: 0o022

contents:
  - {src: weir, dst: /usr/bin/weir}
  - {src: packaging/weir.toml, dst: /etc/weir/weir.toml, type: config|noreplace, file_info: {mode: 0o640}}
  - {src: packaging/weir.service, dst: /usr/lib/systemd/system/weir.service}
  - {src: packaging/sysctl.conf, dst: /usr/share/weir/sysctl.conf}
  - {src: packaging/grafana.json, dst: /usr/share/weir/grafana.json}
  - {src: deb/weir.1.gz, dst: /usr/share/man/man1/weir.1.gz}
  - {src: packaging/weir.bash, dst: /usr/share/bash-completion/completions/weir}
  - {src: packaging/weir.zsh, dst: /usr/share/zsh/vendor-completions/_weir}
  - {src: packaging/weir.fish, dst: /usr/share/fish/vendor_completions.d/weir.fish}
  - {src: README.md, dst: /usr/share/doc/weir/README.md}
  - {src: docs, dst: /usr/share/doc/weir/docs, type: tree}
  - {src: deb/copyright, dst: /usr/share/doc/weir/copyright}
  - {src: deb/changelog.gz, dst: /usr/share/doc/weir/changelog.gz}
  - {src: deb/lintian-overrides, dst: /usr/share/lintian/overrides/weir}

scripts:
  postinstall: deb/postinst
  preremove: deb/prerm
  postremove: deb/postrm
