site_name: distsi-flower
site_description: Intervals that stay valid after hospitals choose their predictors with the Lasso
site_dir: build/manual  # The default, site/, is the name of a hospital's folder.
use_directory_urls: false  # So that the pages also open from disk.
strict: true
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, SECURITY.md, distsi_flower/site/README.md]
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The manual contacts nobody. Web fonts, `repo_url`, Mermaid and the offline plugin all would.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra:
  generator: false
extra_css: [manual.css]

markdown_extensions:
  - admonition
  - sane_lists
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # These folders install inside the package, where only a stub points to them.
            preload_modules: [clients, strategies]
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false

# There is no `nav` here: docs/hooks.py builds it from the README's table of pages.
