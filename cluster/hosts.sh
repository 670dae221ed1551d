#!/usr/bin/env bash
# A cluster started by hand, over TLS. Every host needs the same mcengine, and a copy of the folder tls.
#
#   hosts.sh certificates               once: makes the folder tls
#   hosts.sh scheduler HOST [PORT]      listens on the address HOST, and writes scheduler.json
#   hosts.sh workers HOST [PORT] [N]    workers with N threads in all; by default one a core
#
# Each worker has up to THREADS threads, 8 by default. Set THREADS=1 for studies that run your own Python.
# Run `mcengine compile` once on each host, and its workers start with their kernels ready.
set -euo pipefail

host=${2:-} port=${3:-8786}
# Dask serves HTTP on every interface unless told otherwise, even with no dashboard.
common=(--tls-ca-file tls/ca.pem --tls-cert tls/cert.pem --tls-key tls/key.pem)
common+=(--no-dashboard --dashboard-address 127.0.0.1:0)

case ${1:-} in
certificates)
    umask 077
    mkdir tls
    new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365)
    "${new[@]}" -subj /CN=mcengine-ca -addext keyUsage=critical,keyCertSign -keyout tls/ca.key -out tls/ca.pem
    "${new[@]}" -subj /CN=mcengine -addext basicConstraints=critical,CA:FALSE -CA tls/ca.pem -CAkey tls/ca.key \
        -keyout tls/key.pem -out tls/cert.pem
    rm tls/ca.key
    ;;
scheduler)
    exec dask scheduler --host "${host:?give an address of this host}" --port "$port" --protocol tls \
        --scheduler-file scheduler.json "${common[@]}"
    ;;
workers)
    # They listen only on the address by which they reach the scheduler.
    own=$(python -c 'import sys, distributed.utils as u; print(u.get_ip(sys.argv[1]))' "${host:?give the scheduler}")
    cores=${4:-$(nproc)} threads=${THREADS:-8}
    while ((cores % threads)); do threads=$((threads - 1)); done
    # Their memory is code and blocks in hand, so a worker that Dask paused at its limit would never resume.
    exec dask worker "tls://$host:$port" --host "$own" --nworkers $((cores / threads)) --nthreads "$threads" \
        --memory-limit 0 --death-timeout 300 "${common[@]}"
    ;;
*)
    sed -n '2,9s/^# \?//p' "$0" >&2
    exit 2
    ;;
esac
