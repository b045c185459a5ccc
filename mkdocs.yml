site_name: rdcmh-jax
site_description: Cross-modal hashing in JAX and Flax
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            docstring_section_style: list
nav:
  - index.md
  - Guides: [research.md, paper.md, photos.md, adapting.md, embeddings.md]
  - Search reference: [data.md, indexing.md, search.md, server.md, exporting.md, scaling.md]
  - Research reference:
      [method.md, results.md, ablations.md, baselines.md, experiments.md, evaluation.md, extending.md, datasets.md]
  - General reference: [config.md, settings.md, api.md, backbones.md, hardware.md, benchmarks.md]
