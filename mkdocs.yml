site_name: pool-backtest
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [scripts/docs_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_root_heading: true
            show_source: false
            separate_signature: true
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Guides:
      - own-forecasts.md
      - many-series.md
      - hubs.md
      - robustness.md
      - nightly.md
      - production.md
      - cluster.md
      - studies.md
      - notebooks.md
  - Reference:
      - study-file.md
      - inputs.md
      - experts.md
      - running.md
      - leaderboards.md
      - forecast.md
      - browse.md
      - figures.md
      - store.md
      - performance.md
      - architecture.md
      - commands.md
      - api.md
      - keys.md
  - Method:
      - method.md
      - metrics.md
      - blend.md
      - methods.md
      - joint.md
      - comparison.md
      - distributions.md
      - verdict.md
