# From the repository's root: docker build -f deploy/Dockerfile -t paygate:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/build/target \
    cargo build --profile dist --locked --bin paygate \
    && install --strip target/dist/paygate /paygate

# Not distroless: the gate uses /bin/sh to end a stdio server's processes if it is killed itself.
FROM debian:bookworm-slim
# Debian drops a version from its archive when it is replaced, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates tini \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /data
COPY --from=build /paygate /usr/local/bin/paygate

USER 10001:10001
# Without Redis, paygate.db is made here.
WORKDIR /data
ENV HOME=/tmp PAYGATE_HOST=0.0.0.0
EXPOSE 3402
# tini reaps the processes that a stdio server leaves behind.
ENTRYPOINT ["tini", "--", "paygate"]
CMD ["wrap"]
