# A scheduler, workers and a run on one machine. See docs/image.md.
name: sf-dask

x-container: &container
  image: sf-dask:0.5.0
  pull_policy: never
  user: ${SF_USER:-10001:10001} # give your own ids, so that the store is yours
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  scheduler:
    <<: *container
    command: [dask, scheduler, --host=0.0.0.0, --port=8786, "--dashboard-address=0.0.0.0:8787"]
    ports: ["127.0.0.1:8787:8787"] # only the dashboard, and only to this machine
    healthcheck:
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      timeout: 5s
      retries: 24

  worker:
    <<: *container
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nthreads=1
      - --memory-limit=0 # a worker that Dask paused for its memory would never finish its task
      - --no-nanny
      - --no-dashboard
      - --dashboard-address=0.0.0.0:8788
    restart: on-failure
    deploy:
      replicas: ${SF_WORKERS:-2}
    volumes: &data
      - ${SF_DATA:?name the folder with the catalogue and survey.toml}:/data
    depends_on: &ready
      scheduler: {condition: service_healthy}

  run:
    <<: *container
    command:
      - sf-dask
      - run
      - /data/${SF_CATALOGUE:-catalogue.parquet}
      - --out=/data/survey.zarr
      - --config=/data/survey.toml
      - --scheduler=tcp://scheduler:8786
    volumes: *data
    depends_on: *ready
