name: Test, build and publish

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "23 5 * * 1" # new releases of the dependencies come without a commit of ours

permissions:
  contents: read

jobs:
  book:
    name: Tests and book, pinned versions
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      # The build takes the repository's address, for its source and launch buttons, from GITHUB_REPOSITORY.
      - run: .ci/run
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html
          retention-days: 14

  versions:
    name: ${{ matrix.command }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.x", command: test-with newest }
          - { python: "3.11", command: test-with oldest }
          - { python: "3.x", command: check-pins }
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install uv
      - run: .ci/${{ matrix.command }}

  platforms:
    name: Library on ${{ matrix.system }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, windows-latest]
    env:
      OPENBLAS_NUM_THREADS: 1
      PYTHONUTF8: 1 # the tests write their own input files without naming an encoding
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.13"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: python -m pip install --constraint constraints.txt --editable ".[dask,test]"
      - run: python -m pytest -n auto --dist loadfile

  # In the repository's settings, the source of Pages must be "GitHub Actions".
  publish:
    name: Publish the book
    if: github.event_name == 'push'
    needs: book
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    concurrency: pages
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v5
