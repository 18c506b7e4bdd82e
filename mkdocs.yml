site_name: jaxcic
site_description: EMCCD calibration from raw frames, in JAX
site_dir: build/site
# So that the site also opens straight from the disk.
use_directory_urls: false

theme:
  name: material
  # The site loads nothing from other hosts.
  font: false
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - background.md
      - glossary.md
  - Tasks:
      - tasks/darks.md
      - tasks/movie.md
      - tasks/transfer.md
      - tasks/export.md
      - tasks/count.md
      - tasks/photons.md
      - tasks/snr.md
      - tasks/many-files.md
      - tasks/compare.md
      - tasks/posterior.md
      - tasks/own-model.md
      - tasks/troubleshooting.md
  - Reference:
      - reference/cli.md
      - reference/python.md
      - reference/formats.md
      - reference/files.md
      - reference/defects.md
      - reference/models.md
      - reference/verdict.md
      - reference/diagnostics.md
      - reference/comparison.md
      - reference/sampling.md
      - reference/counting.md
      - reference/transfer.md
      - reference/campaign.md
      - reference/paper.md
      - architecture.md
  - Evidence:
      - Experiments and data: evidence/index.md
      - evidence/darks.md
      - evidence/scenes.md
      - evidence/errors.md
      - evidence/defects.md
      - evidence/counting.md
      - evidence/pixels.md
      - evidence/transfer.md
      - evidence/paper.md
      - evidence/speed.md

exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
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
            extensions: [docs/hooks.py:SharedDescriptions]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            docstring_section_style: list
            # The last are the fitter's own ways into a `Likelihood`.
            filters: ["!^_", "!^tree_", "!^(cells|covers|spanning)$"]
            heading_level: 3
            inherited_members: [save, load, to_dict, select, pooled]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
