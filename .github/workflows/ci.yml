name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Check for the browser, without which the site's tests skip
        if: runner.os == 'Linux'
        run: chromium --version
      - name: Lint and test
        if: runner.os == 'Linux'
        run: .ci/run
      - name: Test
        if: runner.os != 'Linux'
        shell: bash
        env:
          OMP_NUM_THREADS: "1"
        run: |
          python -m pip install -c constraints.txt -e ".[dev,cloud,cluster,explain,grib,onnx,parquet,simulate]"
          python -m pytest -n 2 --dist worksteal
