#!/bin/sh
# Runs three nodes of bin/weir on loopback, until it is interrupted. The arguments are passed to each node.
set -eu
dir=${CLUSTER_DIR:-weir-cluster}
mkdir -p "$dir"
[ -s "$dir/secret" ] || (umask 077 && od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$dir/secret")

pids=
# shellcheck disable=SC2086 # a list
trap 'trap "" INT TERM; kill $pids 2>/dev/null; wait' EXIT
trap 'exit 0' INT TERM
for i in 1 2 3; do
  echo "node$i: MQTT on 127.0.0.1:188$((i + 2)), dashboard on http://127.0.0.1:988$((i + 2))/, data in $dir/node$i"
  bin/weir serve --node-name "node$i" --data "$dir/node$i" --listen "127.0.0.1:188$((i + 2))" --admin "127.0.0.1:988$((i + 2))" \
    --cluster-listen "127.0.0.1:622$i" --cluster-peers 127.0.0.1:6221,127.0.0.1:6222,127.0.0.1:6223 --cluster-secret-file "$dir/secret" "$@" &
  pids="$pids $!"
done
# If you kill one node by hand, the others keep running, so you can watch a failover.
wait
