# One image for client, scheduler and workers, which must have the same versions. From the repository's root:
#   docker build -f deploy/docker/Dockerfile -t dpty .
FROM python:3.11-slim

# The extras to install, such as [gpu].
ARG EXTRAS=""
COPY pyproject.toml README.md /src/
COPY dpty /src/dpty
RUN pip install --no-cache-dir "/src${EXTRAS}" && useradd --uid 1000 dpty

# Compiled kernels are cached under /tmp, so that any user can run the image.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba
USER 1000
WORKDIR /data
CMD ["dpty", "--help"]
