name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/test.yml

  package:
    needs: test
    # An older system, so that the library needs only an older glibc.
    runs-on: ${{ matrix.runner }}
    strategy:
      matrix:
        postgres: [15, 16, 17, 18]
        runner: [ubuntu-22.04, ubuntu-22.04-arm]
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag is the extension's version
        run: grep -Fx "default_version = '${GITHUB_REF_NAME#v}'" traffic_control.control
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - uses: ./.github/actions/postgres
        with:
          version: ${{ matrix.postgres }}
      - run: make package
      - uses: actions/upload-artifact@v4
        with:
          name: pg${{ matrix.postgres }}-${{ matrix.runner }}
          path: dist/

  publish:
    needs: package
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          merge-multiple: true
      - env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum -- *.deb *.tar.gz > SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --generate-notes -- *.deb *.tar.gz SHA256SUMS
