# A scheduler and workers on one machine, over TLS, with no published port. docs/deployment.md has the commands.
name: dpty

x-dpty: &dpty
  image: dpty
  pull_policy: never # the image is the one built from the Dockerfile
  init: true
  user: ${DPTY_USER:?set it to the uid:gid that owns the data and the certificates}
  environment:
    DASK_CONFIG: /tls/dask.yaml
  volumes:
    - ${DPTY_DATA:?set it to the folder with the data}:/data
    - ${DPTY_TLS:?set it to the folder with the certificates}:/tls:ro

services:
  scheduler:
    <<: *dpty
    command: [dask, scheduler, --protocol, tls, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    healthcheck:
      test: [CMD, python, -c, "import distributed; distributed.Client('tls://scheduler:8786').close()"]
      interval: 15s

  worker:
    <<: *dpty
    command: [dask, worker, "tls://scheduler:8786", --nthreads, "2", --memory-limit, 4GB,
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: &scheduler
      scheduler: {condition: service_healthy}
    restart: on-failure
    deploy:
      replicas: 2

  reconstruct:
    <<: *dpty
    profiles: [client]
    entrypoint: [dpty, reconstruct, --scheduler, "tls://scheduler:8786"]
    depends_on: *scheduler
    stop_grace_period: 3m # for the checkpoint
