#!/usr/bin/env bash
# Runs a study on a scheduler and workers that are separate processes: cluster/local.sh STUDY OUT [WORKERS] [PORT]
set -euo pipefail
study=$1 out=$2 workers=${3:-2} port=${4:-8786}
address=tcp://127.0.0.1:$port

dask scheduler --host 127.0.0.1 --port "$port" --no-dashboard --dashboard-address 127.0.0.1:0 &
started=($!)
trap 'kill "${started[@]}"; wait' EXIT
dask worker "$address" --host 127.0.0.1 --nworkers "$workers" --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0 &
started+=($!)

backtest run "$study" --out "$out" --scheduler "$address"
