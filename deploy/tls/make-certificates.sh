#!/usr/bin/env bash
# Makes the certificates of one cluster, and the Dask configuration that uses them.
#   make-certificates.sh FOLDER [FOLDER AS THE CLUSTER SEES IT]
#   export DASK_CONFIG=FOLDER/dask.yaml
set -euo pipefail
folder=${1:?Name a new folder for the certificates.}
umask 077
mkdir "$folder"
cd "$folder"
seen=${2:-$PWD}

new_key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes)
openssl req -x509 "${new_key[@]}" -days 365 -subj "/CN=dpty authority" -keyout ca-key.pem -out ca.pem
# Dask trusts every certificate of the authority alike, so one serves all three roles.
openssl req -new "${new_key[@]}" -subj "/CN=dpty cluster" -keyout key.pem |
  openssl x509 -req -CA ca.pem -CAkey ca-key.pem -set_serial 1 -days 365 -out cert.pem \
    -extfile <(printf '%s\n' basicConstraints=CA:FALSE extendedKeyUsage=serverAuth,clientAuth)
rm ca-key.pem # so that nobody can sign another

cat >dask.yaml <<YAML
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: "$seen/ca.pem"
      scheduler: {cert: "$seen/cert.pem", key: "$seen/key.pem"}
      worker: {cert: "$seen/cert.pem", key: "$seen/key.pem"}
      client: {cert: "$seen/cert.pem", key: "$seen/key.pem"}
YAML
