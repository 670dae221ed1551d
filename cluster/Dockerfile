# One image for the scheduler, the workers and the client. From the top of the repository:
#   docker build --file cluster/Dockerfile --tag mcengine .
FROM python:3.11-slim

COPY pyproject.toml README.md /source/
COPY mcengine /source/mcengine
COPY scenarios /source/scenarios
RUN pip install --no-cache-dir "/source[cluster,s3]" && rm -r /source && useradd --create-home --uid 1000 mcengine

USER 1000
WORKDIR /home/mcengine
# The kernels are compiled for the builder's CPU, and a worker with another kind compiles its own as it starts.
# For one set that serves every CPU with AVX2, add: NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=""
ENV NUMBA_CACHE_DIR=/home/mcengine/kernels
RUN mcengine compile
CMD ["mcengine", "--help"]
