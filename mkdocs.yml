site_name: napari-rpnn
site_description: Hyperspectral pansharpening with R-PNN, in napari and from the command line
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here: index.md
  - Your own files: your-files.md
  - Sentinel-2 or RGB: multiband.md
  - Clouds, bad pixels and water: bad-pixels.md
  - The workbench: workbench.md
  - Choosing settings: settings.md
  - How far to trust a result: trust.md
  - Judging a result: quality.md
  - Large scenes and clusters: large-scenes.md
  - The method: method.md
  - The paper's experiments: experiments.md
  - Reference:
      - Command line: commands.md
      - Python: api.md
      - File formats: formats.md
  - Contributing: contributing.md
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
