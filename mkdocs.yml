site_name: cosim
site_description: Co-simulation of distribution feeders with OpenDSS
strict: true
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false

extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: |
  /feeders/*/

hooks: [site_support/hooks.py]

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [site_support/docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 1
            show_bases: false
            show_root_toc_entry: false
            show_signature: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - python.md
      - how-to/controller.md
      - how-to/indicator.md
      - how-to/estimator.md
      - time-steps.md
      - cluster.md
  - Studies:
      - inspect: studies/inspect.md
      - assess: studies/assess.md
      - replay: studies/replay.md
      - hosting-capacity: studies/hosting-capacity.md
      - sample: studies/sample.md
      - observe: studies/observe.md
      - validate: studies/validate.md
      - measure: studies/measure.md
      - estimate: studies/estimate.md
      - place-meters: studies/place-meters.md
      - place-pmus: studies/place-pmus.md
      - island: studies/island.md
  - Input and output:
      - inputs.md
      - histories.md
      - readings.md
      - formats.md
      - results.md
      - feeders/README.md
      - profiles/README.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - glossary.md
  - Background:
      - methods.md
      - validation.md
      - performance.md
      - bibliography.md
      - architecture.md
