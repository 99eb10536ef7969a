site_name: torchra
site_description: Optimize rotatable antenna arrays in PyTorch
# The built site then also opens from a folder, with no server.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
watch: [README.md, CONTRIBUTING.md, examples, torchra]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]

hooks: [scripts/site/pages.py, scripts/site/equations.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$", "!^(terms|operations|chunks|rows_of|for_scheme)$"]
            heading_level: 1
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Learn:
      - which-problem.md
      - A first design: examples/notebooks/first_design.md
      - Your own algorithm: examples/notebooks/own_algorithm.md
      - A network that steers: examples/notebooks/learned_geometry.md
      - All examples: examples/README.md
  - Problems:
      - model.md
      - problems.md
      - arrays.md
      - networks.md
      - hardware.md
      - ray-tracers.md
  - Solving:
      - methods.md
      - experiments.md
      - extending.md
      - optimizers.md
      - performance.md
  - Studies:
      - studies/paper-figures.md
      - studies/motors.md
      - studies/sionna-round-trip.md
      - studies/published-results.md
      - studies/tilt-plan.md
  - Reference:
      - installation.md
      - files.md
      - API:
          - torchra: api/torchra.md
          - torchra.io: api/io.md
          - torchra.model: api/model.md
          - torchra.optim: api/optim.md
          - torchra.manifolds: api/manifolds.md
          - torchra.two_user: api/two_user.md
      - references.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
