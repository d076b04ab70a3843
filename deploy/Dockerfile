# From the top of the repository: docker build --file deploy/Dockerfile --tag dualpace .

FROM python:3.11.14-slim-bookworm AS build
# Faust has no wheel for ARM. Debian drops superseded versions, so pinning these would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml README.md ./
COPY pipeline pipeline
# CBC comes with PuLP. An older numba may judge its cache by file times, which image layers round off.
RUN python -m venv /opt/dualpace \
    && /opt/dualpace/bin/pip install --no-cache-dir ".[registry]" "numba>=0.68"


FROM python:3.11.14-slim-bookworm
# numba uses a cache only where it may write. Group 0 is for platforms that choose a user of their own.
RUN useradd --uid 10001 --create-home dualpace \
    && install --directory --owner 10001 --group 0 --mode 775 /var/cache/dualpace
COPY --from=build /opt/dualpace /opt/dualpace
# Kernels compiled for the builder's processor would be compiled again on any other.
ENV PATH=/opt/dualpace/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/dualpace \
    NUMBA_CPU_NAME=generic \
    DUALPACE_METRICS_HOST=0.0.0.0 \
    DUALPACE_METRICS_PORT=9464
USER 10001:0
WORKDIR /home/dualpace
COPY --chown=10001:0 deploy/prepare_image.py ./
RUN umask 002 && python prepare_image.py
EXPOSE 9464
ENTRYPOINT ["dualpace"]
CMD ["worker"]
