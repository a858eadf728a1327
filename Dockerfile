# Untested: no Docker engine has built this file. See docs/getting-started/installing.md.

FROM rust:1.95-bookworm AS build
# Add "-p epochring-query" for SQL and the archive, which takes three times as long.
ARG PACKAGES="-p epochring"
WORKDIR /source
COPY . .
RUN cargo build --release --locked $PACKAGES \
    && mkdir /built \
    && find target/release -maxdepth 1 -type f -executable -exec install --strip -t /built {} +

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 850 --create-home --home-dir /var/lib/epochring epochring
COPY --from=build /built/ /usr/local/bin/
USER epochring
WORKDIR /var/lib/epochring
VOLUME /var/lib/epochring
EXPOSE 8087 8090 8098 8514 8514/udp 8515
ENTRYPOINT ["epochring"]
CMD ["--help"]
