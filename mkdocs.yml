site_name: smallarea
site_description: Hierarchical Bayes small area estimation with benchmarking
site_dir: build/site
use_directory_urls: false  # so that the pages also open from a disk
strict: true
exclude_docs: /templates/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # its fonts would come from the network
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          paths: [python]
          options:
            allow_inspection: false  # the sources are only read, so the core need not be built
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - installing.md
      - upgrading.md
      - choosing.md
      - from-r.md
      - command-line.md
      - jobs.md
      - publishing-jobs.md
  - Data:
      - reading-files.md
      - agency-files.md
      - censuses.md
      - populations.md
      - survey-designs.md
      - graphs.md
  - Models:
      - area-models.md
      - covariates.md
      - unit-models.md
      - eblup.md
      - poverty-maps.md
      - cell-models.md
      - categories.md
      - prevalence-maps.md
      - block-models.md
      - updating.md
      - space-and-time.md
      - smooth-terms.md
      - several-outcomes.md
  - Checking:
      - diagnostics.md
      - block-diagnostics.md
      - comparing-models.md
  - Publishing:
      - results.md
      - comparing-areas.md
      - benchmarking.md
      - calibrating.md
      - two-stage.md
      - reports.md
      - public-report.md
      - plots.md
      - saving.md
      - many-fits.md
  - Real data:
      - County poverty: county-poverty.md
      - county-insurance.md
      - arizona.md
      - public-data.md
  - Reference:
      - api.md
      - methods.md
      - sampler.md
      - validation.md
      - performance.md
      - limits.md
  - Contributing:
      - development.md
      - extending.md
