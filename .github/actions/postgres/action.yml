name: Choose a Postgres
description: Adds the PostgreSQL project's apt repository, and points PG_CONFIG at one version.
inputs:
  version:
    description: The major version. The Makefile installs it.
    required: true
runs:
  using: composite
  steps:
    - shell: bash
      env:
        VERSION: ${{ inputs.version }}
      run: |
        # The runner's own server would otherwise have to be upgraded to match the headers.
        sudo apt-get remove --yes 'postgresql-[0-9]*'
        sudo apt-get update
        sudo apt-get install --yes postgresql-common
        sudo /usr/share/postgresql-common/pgdg/apt.postgresql.org.sh -y
        echo "PG_CONFIG=/usr/lib/postgresql/$VERSION/bin/pg_config" >> "$GITHUB_ENV"
