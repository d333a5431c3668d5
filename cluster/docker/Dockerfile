# One image for the client, the scheduler and the workers, so that their versions agree. From the project's folder:
#     docker build -f cluster/docker/Dockerfile -t pool-backtest .
FROM python:3.12-slim

WORKDIR /opt/pool-backtest
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY backtest backtest
COPY data data
RUN pip install --no-cache-dir --constraint requirements.lock ".[bart,notify,s3]" \
    && useradd --create-home --uid 1000 backtest

USER 1000
WORKDIR /home/backtest
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CMD ["backtest", "--help"]
