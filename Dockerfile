FROM python:3.12-slim

WORKDIR /opt/mlenkf
COPY requirements.lock ./
RUN pip install --no-cache-dir --no-deps --requirement requirements.lock
COPY pyproject.toml README.md ./
COPY mlenkf mlenkf
COPY mlenkf_engine mlenkf_engine
COPY service service
COPY worker worker
RUN pip install --no-cache-dir --no-deps . \
    && useradd --uid 10001 --create-home mlenkf \
    && install -d -m 700 -o mlenkf -g mlenkf /var/lib/mlenkf /var/cache/mlenkf

USER 10001
WORKDIR /home/mlenkf
# Kernels are compiled for the processor they run on, so at the first start and not into the image.
ENV MLENKF_HOST=0.0.0.0 \
    MLENKF_DATA_DIR=/var/lib/mlenkf \
    NUMBA_CACHE_DIR=/var/cache/mlenkf
EXPOSE 8000

HEALTHCHECK --interval=10s --timeout=10s --start-period=20s CMD ["mlenkf", "health", "api"]
CMD ["mlenkf", "serve"]
