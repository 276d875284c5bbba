site_name: nipype_dmopt
strict: true
theme: {name: readthedocs, highlightjs: false}  # so the site loads nothing from elsewhere
extra_css: [site.css]
use_directory_urls: false
hooks: [docs/site.py]
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - Getting started: [gallery.md, walkthrough.md, planning.md, overview.md, choosing.md, glossary.md]
  - Using it:
      - commands.md
      - inputs.md
      - outputs.md
      - reports.md
      - bids.md
      - group.md
      - responses.md
      - trials.md
      - surfaces.md
      - pipelines.md
      - clusters.md
  - Python: [library.md, interfaces.md, reference.md]
  - The statistics: [methods.md, validation.md]
  - The project: [performance.md, architecture.md, contributing.md]
