site_name: jaxhybrid
site_description: Smooth minimisation in JAX
use_directory_urls: false # so that the site also opens from disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/_site/sources.py]
exclude_docs: |
  _site/*
  !_site/style.css
not_in_nav: /source/
watch: [jaxhybrid]

nav:
  - Home: index.md
  - Guide:
      - guide/first-fit.md
      - guide/curve-fits.md
      - guide/errors.md
      - guide/bounds.md
      - guide/constraints.md
      - guide/batches.md
      - guide/jit.md
      - guide/inside-a-model.md
      - guide/failures.md
      - guide/migrating.md
      - guide/examples.md
  - figures.md
  - Appendix:
      - appendix/options.md
      - appendix/fine-points.md
      - appendix/devices.md
      - appendix/interop.md
      - appendix/stopping.md
      - appendix/least-squares.md
      - appendix/constraints.md
      - appendix/methods.md
      - appendix/replication.md
      - appendix/tables.md
      - appendix/extending.md
      - appendix/bench.md
      - appendix/problems.md
      - appendix/architecture.md
      - appendix/reference.md

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, toc.follow]
extra_css: [_site/style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/signatures.py]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_", "^__call__$", "^__matmul__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
