name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # Debian has a real chromium package. Ubuntu's package only installs a snap.
    container:
      image: debian:bookworm
      # The tests kill processes, and an init process reaps their orphaned children.
      options: --init
    env:
      LANG: C.UTF-8
    steps:
      # Without git, the checkout would be a plain folder, and one test installs from a git URL.
      - name: Install git and Python
        run: |
          apt-get update -qq
          apt-get install -qq --no-install-recommends ca-certificates git python3 python3-venv
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
          persist-credentials: false
      # git rejects a repository that belongs to another user, here the runner's.
      - name: Take ownership of the checkout
        run: chown -R "$(id -u):$(id -g)" .
      # The public cohorts are not in the repository, so a runner does not have them.
      - name: Run every check
        run: .ci/run --allow-missing-data
