#!/usr/bin/env bash
# A whole run inside one MPI allocation: a worker for each rank, and the scheduler and client on this host.
#
#   mpi.sh HOST RANKS SCENARIO [OPTIONS OF mcengine run]
#
# HOST is the address by which the other hosts reach this one. Run it in a folder that they all share.
# MPI only launches the workers, so mpi4py is not needed. LAUNCH replaces mpirun: LAUNCH=srun, say.
# Run `mcengine compile` once beforehand on such a host, and no rank waits for the compiler.
set -euo pipefail

host=${1:?give an address of this host} ranks=${2:?give the number of ranks} port=${PORT:-8786}
shift 2
here=$(cd "$(dirname "$0")" && pwd)

[ -d tls ] || "$here/hosts.sh" certificates
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$PWD/tls/ca.pem
export DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT=$PWD/tls/cert.pem
export DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY=$PWD/tls/key.pem

rm -f scheduler.json
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
"$here/hosts.sh" scheduler "$host" "$port" >scheduler.log 2>&1 &
scheduler=$!
until [ -s scheduler.json ]; do
    kill -0 "$scheduler" 2>/dev/null || { cat scheduler.log >&2 && exit 1; }
    sleep 1
done
${LAUNCH:-mpirun} -n "$ranks" "$here/hosts.sh" workers "$host" "$port" 1 >workers.log 2>&1 </dev/null &
mcengine run "$@" --scheduler scheduler.json
