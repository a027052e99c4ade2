# From the repository's root:
#   docker build -f deploy/Dockerfile --build-arg FHS_COMMIT=$(git rev-parse --short=12 HEAD) -t fhs .

FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev
WORKDIR /src
COPY . .
ARG FHS_COMMIT=unknown
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked -p fhs-cli && install -s target/release/fhs /usr/local/bin/fhs

FROM debian:bookworm-slim
# The certificates let the client commands call a node over HTTPS.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 7600 fhs && useradd --uid 7600 --gid 7600 --home-dir /var/lib/fhs fhs \
    && install -d -o fhs -g fhs /var/lib/fhs
COPY --from=build /usr/local/bin/fhs /usr/local/bin/fhs
# By number, so that Kubernetes can tell that it is not root.
USER 7600:7600
# Inside a container, what is exposed is decided by which ports are published.
ENV FHS_HOME=/var/lib/fhs \
    FHS_NETWORK_LISTEN=0.0.0.0:7600 \
    FHS_RPC_LISTEN=0.0.0.0:7601 \
    FHS_METRICS_LISTEN=0.0.0.0:7602
VOLUME /var/lib/fhs
EXPOSE 7600 7601 7602
# Live, not ready: an engine restarts an unhealthy container or hides its name, and a node that is
# waiting for its peers needs neither.
HEALTHCHECK --start-period=5m --timeout=15s CMD ["fhs", "health", "--live"]
ENTRYPOINT ["fhs"]
CMD ["run"]
