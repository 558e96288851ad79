# The official Postgres image with traffic_control and its console. docs/install.md has the steps.

# Any of the official images of Postgres 15 to 18 that are based on Debian.
ARG BASE=postgres:18
ARG RUST=rust:1.95-slim

FROM ${RUST} AS rust

# Built on the base itself, so that it fits that Postgres and that glibc.
FROM ${BASE} AS build
ENV RUSTUP_HOME=/usr/local/rustup CARGO_HOME=/usr/local/cargo
COPY --from=rust /usr/local/rustup /usr/local/rustup
COPY --from=rust /usr/local/cargo /usr/local/cargo
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates make
WORKDIR /source
COPY . .
RUN make package

FROM ${BASE}
# initdb copies the sample, so every new data directory loads the extension.
RUN --mount=from=build,source=/source/dist,target=/packages \
    dpkg --install /packages/*.deb && \
    echo "shared_preload_libraries = 'traffic_control'" \
        >>"/usr/share/postgresql/$PG_MAJOR/postgresql.conf.sample"
COPY --chmod=644 packaging/docker/create-extension.sql /docker-entrypoint-initdb.d/zz-traffic-control.sql
