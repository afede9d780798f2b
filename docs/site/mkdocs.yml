site_name: jaxes
site_description: Evolution strategies in JAX for noisy and expensive black-box problems
docs_dir: ..
site_dir: ../../out/site
exclude_docs: /site/
use_directory_urls: false # so that the site also opens from the disk
hooks: [outside.py]

nav:
  - Home: index.md
  - Start:
      - getting-started.md
      - strategies.md
      - examples.md
  - How to:
      - noise.md
      - python-objectives.md
      - expensive.md
      - networks.md
      - search-spaces.md
      - restarts.md
      - sweeps.md
      - scale.md
      - saving.md
      - integrations.md
  - Background:
      - benchmarks.md
      - reproduction.md
      - noisy-cma.md
      - surrogate-cma.md
      - theory.md
      - architecture.md
  - API reference:
      - reference/running.md
      - reference/strategies.md
      - reference/integrations.md
      - reference/plot.md
      - reference/problems.md
      - reference/theory.md
not_in_nav: /examples/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
