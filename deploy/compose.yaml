# A scheduler, two workers and one job, over mutual TLS. No port is published. See README.md.
x-container: &container
  image: dhcent
  # Your own id, so that the containers can read the keys and you own the results.
  user: "${DHCENT_USER:?set it to the user id and group id to run as, as in 1000:1000}"
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__CLIENT__DIRECT_TO_WORKERS: "True"

services:
  scheduler:
    <<: *container
    build: {context: .., dockerfile: deploy/Dockerfile}
    restart: on-failure
    command:
      - dask
      - scheduler
      - --protocol=tls
      - --host=scheduler
      - --port=8786
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
      - --tls-ca-file=/certs/ca.pem
      - --tls-cert=/certs/scheduler.pem
      - --tls-key=/certs/scheduler.key
    volumes:
      - ./certs:/certs:ro

  worker:
    <<: *container
    depends_on: [scheduler]
    restart: unless-stopped
    deploy:
      replicas: 2
      resources: {limits: {memory: 4g}}
    command:
      - dask
      - worker
      - tls://scheduler:8786
      - --nthreads=2
      - --memory-limit=4GiB
      - --no-nanny
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
      - --tls-ca-file=/certs/ca.pem
      - --tls-cert=/certs/worker.pem
      - --tls-key=/certs/worker.key
    volumes: &certificates-and-data
      - ./certs:/certs:ro
      - "${DHCENT_DATA:?set it to the full path of the folder that holds the log}:/data"

  rank:
    <<: *container
    depends_on: [worker]
    command:
      - dhcent
      - rank
      - /data/log
      - --output=/data/result
      - --checkpoint=/data/checkpoint
      - --scheduler=tls://scheduler:8786
      - --workers=2
      - --wait=120
      - --tls-ca-file=/certs/ca.pem
      - --tls-cert=/certs/client.pem
      - --tls-key=/certs/client.key
    volumes: *certificates-and-data
