name: Publish the book

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: pages

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: requirements.txt
      - uses: actions/cache@v5
        with:
          path: ~/.cache/ipmbook
          key: data-${{ hashFiles('data/registry.toml') }}
      # A failed download stops here, so the published book is never on stand-ins.
      - run: make data
      - run: make book
        env:
          IPMBOOK_MIRROR: ${{ vars.IPMBOOK_MIRROR }} # for the notebooks, if it is set
      - run: make site
        env:
          CHROMIUM: google-chrome
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html
      - run: .venv/bin/python book/_ext/notebooks.py colab _build/colab
        env:
          IPMBOOK_MIRROR: ${{ vars.IPMBOOK_MIRROR }}
      - uses: actions/upload-artifact@v6
        with:
          name: colab
          path: _build/colab

  # Colab opens only notebooks that are committed, so they get a branch with one commit.
  colab:
    if: github.ref == 'refs/heads/main'
    needs: deploy
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v6
      - run: git switch --orphan colab
      - uses: actions/download-artifact@v7
        with:
          name: colab
      - run: |
          git add -- ./*.ipynb
          git -c user.name="github-actions[bot]" \
            -c user.email="41898282+github-actions[bot]@users.noreply.github.com" \
            commit --message "Write the notebooks of $GITHUB_SHA"
          git push --force origin colab

  deploy:
    if: github.ref == 'refs/heads/main'
    needs: build
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v5
