# The manual as a site: `uv run --group docs mkdocs build --strict` writes it to site/.
site_name: fedlsq
site_description: Least squares and regression over rows that cannot be pooled
# Links name the pages' files, so that the site can be read from a folder with no web server.
use_directory_urls: false

theme:
  name: material
  # Web fonts would come from another host, and many readers are on a closed network.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra:
  generator: false
extra_css: [manual.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

nav:
  - Home: index.md
  - Start here:
      - tutorial.md
      - keys.md
  - For an analyst:
      - regression.md
      - formulas.md
      - Models: models.md
      - mixed-models.md
      - categorical-outcomes.md
      - table-one.md
      - survival.md
      - propensity-weights.md
      - validation-and-margins.md
      - heterogeneity.md
      - studies.md
      - plans.md
      - r.md
      - solving.md
      - methods.md
  - For a site's operator:
      - running-a-site.md
      - site-limits.md
      - small-sites.md
      - security.md
      - audit.md
      - for-it-departments.md
      - large-sites.md
      - releases.md
  - For whoever runs the server:
      - running-a-server.md
      - https.md
      - monitor.md
      - faults.md
      - relays.md
      - compose.md
  - For a developer:
      - architecture.md
      - development.md
      - protocol.md
  - Reference:
      - input-files.md
      - statistical-files-and-databases.md
      - performance.md
      - reproduction.md
  - Python API:
      - api/functions.md
      - api/keywords.md
      - api/results.md
      - api/study.md
      - api/theory.md

# Under --strict, each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            docstring_section_style: list
            show_overloads: false
            separate_signature: true
            line_length: 90
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
