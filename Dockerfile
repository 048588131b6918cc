# CPU:    docker build -t robabc .
# NVIDIA: docker build --build-arg DEVICE=cuda -t robabc:cuda .   (cuda13 for CUDA 13)
# JAX's CUDA wheels bring their own libraries, so both start from plain Python; the host gives the driver.
FROM python:3.13-slim AS build

ARG DEVICE=cpu
WORKDIR /src
COPY pyproject.toml README.md LICENSE* ./
COPY robabc_jax ./robabc_jax
RUN case "$DEVICE" in \
        cpu) extras="excel,parquet,plot" ;; \
        cuda|cuda13) extras="excel,parquet,plot,$DEVICE" ;; \
        *) echo "DEVICE must be cpu, cuda or cuda13, not $DEVICE" >&2; exit 2 ;; \
    esac \
    && python -m venv /opt/robabc \
    && /opt/robabc/bin/pip install --no-cache-dir ".[$extras]"

FROM python:3.13-slim

RUN useradd --create-home --uid 1000 robabc && install -d -o robabc -g robabc /data
COPY --from=build /opt/robabc /opt/robabc
ENV PATH="/opt/robabc/bin:$PATH" \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /data
ENTRYPOINT ["robabc"]
CMD ["--help"]
