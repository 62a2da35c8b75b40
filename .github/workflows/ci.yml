name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests of an upgrade install the first release from git history.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          # The last is the default. The install tests use the others.
          python-version: |
            3.14
            3.13
            3.12
            3.11
      - run: .ci/run
