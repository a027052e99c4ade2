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
RUN useradd --system --uid 7600 --home-dir /var/lib/fhs fhs && install -d -o fhs /var/lib/fhs
COPY --from=build /usr/local/bin/fhs /usr/local/bin/fhs
USER fhs
# Inside a container, what is exposed is decided by which ports are published.
ENV FHS_HOME=/var/lib/fhs \
    FHS_NETWORK_LISTEN=0.0.0.0:7600 \
    FHS_RPC_LISTEN=0.0.0.0:7601 \
    FHS_METRICS_LISTEN=0.0.0.0:7602
VOLUME /var/lib/fhs
EXPOSE 7600 7601 7602
HEALTHCHECK CMD ["fhs", "query", "status"]
ENTRYPOINT ["fhs"]
CMD ["run"]
