site_name: jaxparticles
site_description: Ensembles of small spheres in flows, with a cheap history force, in JAX
site_dir: out/site
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

# The site is read from a folder, with no server and no network.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # Equinox makes a class's arguments from its fields, which mkdocstrings cannot see.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            extensions: [docs/hooks.py]
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - tutorial.md
  - recipes.md
  - glossary.md
  - Guides:
      - simulation.md
      - recording.md
      - derivatives.md
      - models.md
      - wake.md
      - channels.md
      - walls.md
      - surfaces.md
      - diffusion.md
      - collisions.md
      - flows.md
      - velocity-files.md
      - meshes.md
      - mesh-files.md
      - turbulence.md
      - cases.md
      - output.md
      - pairs.md
      - inference.md
      - track-files.md
      - kernels.md
  - Background:
      - validation.md
      - figures/paper_numbers.md
      - performance.md
      - method.md
      - contributing.md
  - API reference:
      - api/simulation.md
      - api/models.md
      - api/flows.md
      - api/files.md
      - api/fitting.md
      - api/kernels.md
