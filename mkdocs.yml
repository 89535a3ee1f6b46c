site_name: htrise
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: /source/
watch: [README.md, python]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing from the network
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list

nav:
  - htrise: index.md
  - Using it:
      - tutorial.md
      - tolerance.md
      - command.md
      - formats.md
      - python.md
      - chunks.md
      - variables.md
      - layout.md
      - latents.md
      - recompress.md
      - clusters.md
      - archives.md
      - limits.md
  - In other tools:
      - repack.md
      - hdf5.md
      - netcdf.md
      - zarr.md
      - c.md
      - fortran.md
  - From other code:
      - compat.md
      - decompositions.md
      - linalg.md
      - pytorch.md
      - sklearn.md
      - cython.md
  - Measurements:
      - compression.md
      - performance.md
      - paper.md
  - Reference:
      - api.md
      - api-modules.md
      - format.md
      - format-index.md
      - format-chunk.md
      - format-rans.md
      - format-bases.md
      - format-coded.md
      - format-coder.md
  - Developing:
      - architecture.md
      - building.md
      - contributing.md
