# This workflow has not yet run, since the project is not yet hosted.
name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - name: Set up and run the checks
        if: runner.os == 'Linux'
        run: scripts/test
        env:
          # Without it, torch brings several GB of CUDA libraries.
          PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
      - name: Install OpenGL, which napari's canvas needs
        if: runner.os == 'Windows'
        uses: pyvista/setup-headless-display-action@v3
      - name: Run the checks
        if: runner.os != 'Linux'
        run: |
          python -m pip install "tox>=4.22"
          python -m tox
