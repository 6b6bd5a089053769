# Not run: see docs/clusters.md. Build from the checkout's root:
#   docker build -f deploy/Dockerfile -t rcscme .
FROM python:3.11-slim

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[s3,cluster]" && rm -rf /src

ENV DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false \
    PREFECT_UI_STATIC_DIRECTORY=/home/rcscme/ui

RUN useradd --create-home --uid 1000 rcscme
USER rcscme
WORKDIR /home/rcscme
COPY deploy/prefect.yaml .

CMD ["rcscme", "--help"]
