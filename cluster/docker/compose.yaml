# A scheduler, workers and one run, sharing a folder. No port is published.
#     STUDY_DIR=$PWD/my-study RUN_AS=$(id -u) docker compose -f cluster/docker/compose.yaml run --rm run
name: pool-backtest

x-common: &common
  image: pool-backtest
  user: ${RUN_AS:-1000}
  environment:
    HOME: /tmp
  volumes:
    - ${STUDY_DIR:?Set STUDY_DIR to the folder that holds study.toml}:/study

services:
  scheduler:
    <<: *common
    build:
      context: ../..
      dockerfile: cluster/docker/Dockerfile
    command: [dask, scheduler, --no-dashboard]
  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1"]
    depends_on: [scheduler]
    deploy:
      replicas: ${WORKERS:-2}
  run:
    <<: *common
    command: [backtest, run, /study/study.toml, --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker]
