#!/usr/bin/env bash
# How these folders were made, with release 1.2 (commit fce684e) as the mcsim that Python imports.
# They stand for results that users hold, so they must never be made again with a later release.
set -euo pipefail
cd "$(dirname "$0")"

run() { python -B -m mcsim run "$@" --jobs 1; }

for study in almost-zero boundary intervals own-code regressors statistics; do
    run $study.toml --out $study-rows
done
for study in almost-zero boundary own-code statistics; do
    run $study.toml --out $study-sums --summary-only
done
run unfinished.toml --out unfinished-rows --shard 1/2
