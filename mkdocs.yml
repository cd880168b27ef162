# The manual is built by Zensical (`make docs`), which reads MkDocs' settings file.
site_name: subgridbench
site_description: A benchmark for machine-learned subgrid parameterizations of the atmosphere
site_dir: site/manual
use_directory_urls: false  # so that the pages open from disk
theme:
  font: false  # no outside request
  features: [content.code.copy, navigation.sections]
  palette: {primary: blue grey}
markdown_extensions: [tables, pymdownx.superfences, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [bench]
          options:
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - Start: index.md
  - Submit a model: submit.md
  - Train in your own loop: own-loop.md
  - Bring your data: data.md
  - Score saved predictions: predictions.md
  - Test on observations: campaigns.md
  - Add your own task: new-task.md
  - The benchmark:
      - Tasks: tasks.md
      - Metrics: metrics.md
      - Stability: stability.md
      - The coupled run: coupled.md
      - Coupling on real ClimSim: climsim-host.md
      - Speed: speed.md
      - The leaderboard: leaderboard.md
      - The site: site.md
      - Limits: limits.md
  - Findings:
      - Baselines: baselines.md
      - The papers' claims: claims.md
      - Ablation: ablation.md
      - Attribution: explain.md
  - Reference:
      - Models: models.md
      - Models with state: state.md
      - Model files and the hub: exchange.md
      - Coarse-graining: coarsening.md
      - Archives and importers: archives.md
      - Scale: scale.md
      - Formats: formats.md
      - Python API: api.md
