# Needs a self-hosted runner with an NVIDIA GPU and the label `gpu`.
#
# WARNING: in a public repository, a pull request from a fork can add a workflow of its own that
# runs on that machine. Nothing in this file can prevent it. Before you attach a runner, put it in a
# runner group that only this workflow on the default branch may use, or require approval for the
# workflows of all outside contributors. Keep no secrets on the machine.
name: GPU speed

on:
  workflow_dispatch:
  schedule:
    - cron: "17 3 * * 1"

permissions:
  contents: read

concurrency: gpu-speed

jobs:
  speed:
    if: >-
      github.event_name == 'workflow_dispatch'
      || (github.event_name == 'schedule' && vars.GPU_RUNNER == 'true')
    runs-on: [self-hosted, gpu]
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install
        run: |
          python -m venv .venv
          .venv/bin/pip install -c constraints.txt -e ".[dev,onnx]"
          .venv/bin/pip uninstall -y onnxruntime
          .venv/bin/pip install onnxruntime-gpu
      - name: Test the CUDA path
        run: |
          .venv/bin/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no GPU'"
          .venv/bin/pytest -m gpu
      # The history stays on the runner, since each checkout starts clean and would have no
      # earlier record to compare with.
      - name: Time the baselines against the history
        run: >-
          .venv/bin/python scripts/board/device_speeds.py --record --check
          --history "$RUNNER_TOOL_CACHE/subgridbench-speed"
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: speed-history
          path: ${{ runner.tool_cache }}/subgridbench-speed
