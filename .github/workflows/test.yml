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
