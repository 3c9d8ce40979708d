# From the project's folder:  docker build -f docker/Dockerfile -t sf-dask:0.5.0 .

# Any glibc image with Python 3.11 or later and its venv module.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
ARG EXTRAS=s3,kubernetes
COPY pyproject.toml README.md LICENSE /src/
COPY sf_dask /src/sf_dask
# The secret `ca` is an optional CA bundle, for networks that inspect TLS.
# Bytecode stays, as a read-only root could not cache it. Only tests that no library imports are dropped.
# hadolint ignore=DL3013
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python3 -m venv /opt/sf-dask \
    && /opt/sf-dask/bin/pip install --no-cache-dir "/src${EXTRAS:+[$EXTRAS]}" \
    && /opt/sf-dask/bin/pip uninstall --yes pip setuptools \
    && for library in matplotlib numpy pandas pyarrow scipy xarray; do \
         find /opt/sf-dask/lib/python3*/site-packages/"$library" -type d -name tests -prune -exec rm -r {} + ; \
       done

FROM ${BASE}
COPY --from=build /opt/sf-dask /opt/sf-dask
# There is no account and no home, so that any user id will do. Caches go to /tmp.
ENV PATH=/opt/sf-dask/bin:$PATH \
    USER=sf-dask \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/matplotlib \
    PYTHONUNBUFFERED=1 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MKL_NUM_THREADS=1
USER 10001:10001
WORKDIR /tmp
# Process 1 ignores a signal that it has no handler for. Python always has one for SIGINT.
STOPSIGNAL SIGINT
CMD ["sf-dask", "--help"]
