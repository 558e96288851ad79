name: Test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    name: Postgres ${{ matrix.postgres }}
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        postgres: [15, 16, 17, 18]
    steps:
      - uses: actions/checkout@v4
      # A fixed version, so that a new clippy lint does not fail an unrelated change.
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - uses: ./.github/actions/postgres
        with:
          version: ${{ matrix.postgres }}
      - run: .ci/run

  conda:
    # The jobs above cover each version. This one keeps `make test-versions` working.
    name: Postgres 18 from conda-forge
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - uses: mamba-org/setup-micromamba@v2
      - run: make test-versions PG_VERSIONS=18

  failover:
    name: Patroni
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - uses: ./.github/actions/postgres
        with:
          version: 16
      - run: make test-failover

  regress:
    name: Postgres's ${{ matrix.suite }} suite
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        suite: [regression, isolation]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/checkout@v4
        with:
          repository: postgres/postgres
          ref: REL_15_STABLE
          path: target/postgres-source
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - uses: ./.github/actions/postgres
        with:
          version: 15
      - run: make regress PG_SOURCE=target/postgres-source REGRESS='--suites ${{ matrix.suite }}'
