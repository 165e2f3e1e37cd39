name: ci
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    container: golang:1.26-bookworm # whose PostgreSQL is 15
    timeout-minutes: 60
    env:
      GOFLAGS: -buildvcs=false
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # a test builds the released commit
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE" # the container's user does not own it
      - run: bash .ci/run # make test, make lint
      - run: make test-core VERSIONS=18
      - run: make demo
