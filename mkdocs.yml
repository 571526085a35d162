site_name: ispac
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - tutorial.md
  - problem.md
  - glossary.md
  - own-ideas.md
  - own-problem.md
  - gallery.md
  - model.md
  - optimisers.md
  - positioning.md
  - regions.md
  - motion.md
  - systems.md
  - learning.md
  - study.md
  - files.md
  - clusters.md
  - reference.md
  - figures.md
  - departures.md
  - published.md
  - benchmarks.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            docstring_section_style: list
