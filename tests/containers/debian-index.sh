#!/usr/bin/env bash
# Loads Debian's package index while a data centre is killed and restarted, and reads it back.
# Usage: tests/containers/run tests/containers/debian-index.sh
# shellcheck source=tests/containers/lib.sh
source "$(dirname "$0")/lib.sh"

apt-cache dumpavail >"$SCRATCH/index"
[[ -s $SCRATCH/index ]] || fail "the package index is empty; run apt-get update"
up
at eu relation create packages --key section:string,package:string,version:string \
    --value size:int,maintainer:string,record:string --replicas 2
ready
python3 tests/containers/debian_index.py "$SCRATCH/index" "$(container eu)"
