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
    timeout-minutes: 45
    env:
      FRANKEN_DATA: ${{ github.workspace }}/../data
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2 # for tempo2
      # The public releases are not in the repository. docs/architecture.md gives the archive's layout.
      - name: Unpack the public releases
        env:
          ARCHIVE: ${{ vars.FRANKEN_DATA_URL }}
        run: |
          test -n "$ARCHIVE" || { echo "Set the repository variable FRANKEN_DATA_URL." >&2; exit 1; }
          mkdir -p "$FRANKEN_DATA"
          curl --fail --location --silent --show-error "$ARCHIVE" | tar -xz -C "$FRANKEN_DATA"
      - run: .ci/run
