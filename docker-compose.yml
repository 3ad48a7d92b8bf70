# docker compose up --build --scale worker=2

x-mlenkf: &mlenkf
  build: .
  init: true
  restart: unless-stopped
  environment:
    MLENKF_REDIS_URL: redis://redis:6379/0
    # The API listens on every address of its container, and is published on loopback alone.
    MLENKF_ALLOW_UNAUTHENTICATED: "true"
    MLENKF_ALLOWED_HOSTS: api
  depends_on:
    redis:
      condition: service_healthy

services:
  api:
    <<: *mlenkf
    command: ["mlenkf", "serve", "--workers", "0"]
    ports:
      - "127.0.0.1:8000:8000"
    healthcheck:
      test: ["CMD", "mlenkf", "health", "api"]
      interval: 10s
      timeout: 10s
      start_period: 20s

  worker:
    <<: *mlenkf
    command: ["mlenkf", "worker"]
    volumes:
      - kernels:/var/cache/mlenkf
    healthcheck:
      test: ["CMD", "mlenkf", "health", "worker"]
      interval: 10s
      timeout: 10s
      start_period: 4m # the first start compiles

  # No port is published: only the containers above reach it.
  redis:
    image: valkey/valkey:9-alpine
    restart: unless-stopped
    command: ["valkey-server", "--appendonly", "yes", "--appendfsync", "always", "--save", "", "--maxmemory-policy", "noeviction"]
    volumes:
      - jobs:/data
    healthcheck:
      test: ["CMD", "valkey-cli", "-e", "ping"]
      interval: 2s
      timeout: 3s
      start_period: 1m

volumes:
  jobs:
  kernels:
