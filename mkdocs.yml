site_name: napari-rpnn
site_description: Hyperspectral pansharpening with R-PNN, in napari and from the command line
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start: index.md
  - Guides:
      - guides/prisma.md
      - guides/sentinel2.md
      - guides/drone.md
      - guides/dock.md
      - guides/masks.md
      - guides/trust.md
      - guides/plots.md
      - guides/large-scenes.md
      - guides/warnings.md
  - method.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/formats.md
  - benchmarks.md
  - contributing.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            filters: ["!^_"]
