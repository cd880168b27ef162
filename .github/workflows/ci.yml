name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"  # a library's new release can break us without any commit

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
      - name: Check for the browser and the compiler, without which their tests skip
        if: runner.os == 'Linux'
        run: chromium --version && gfortran --version
      - name: Lint and test
        if: runner.os == 'Linux'
        run: .ci/run
      - name: Test
        if: runner.os != 'Linux'
        shell: bash
        env:
          OMP_NUM_THREADS: "1"
        run: |
          python -m pip install -c constraints.txt -e ".[dev,cloud,cluster,conventional,explain,grib,onnx,parquet,simulate]"
          python -m pytest -n 2 --dist worksteal

  # Users get the newest libraries, and not those of constraints.txt.
  versions:
    strategy:
      fail-fast: false
      matrix:
        make:
          - test-lowest
          - test-newest
          # ONNX Runtime has no build for this Python yet.
          - test-newest NEWEST_PYTHON=3.15 EXTRAS="cluster explain" TEST_FLAGS="-k 'not onnx'"
    runs-on: ubuntu-latest
    timeout-minutes: 30
    env:
      UV_TORCH_BACKEND: cpu
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install uv
      - run: make "$TARGET"
        env:
          TARGET: ${{ matrix.make }}
