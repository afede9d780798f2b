name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last one is the default. The tests on Colab's pins and the newest JAX take 3.13.
          python-version: |
            3.13
            3.11
          cache: pip
      - run: .ci/run
