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
  - Tutorials:
      - Your first model: tutorials/first-model.md
      - Your own training loop: tutorials/training-loop.md
      - Why a skilful network blows up: tutorials/blow-up.md
      - Your own simulation as a dataset: tutorials/own-simulation.md
  - How-to guides:
      - Submit a model: submit.md
      - Train in your own loop: own-loop.md
      - Stochastic models and tuning: stochastic.md
      - Score and export model files: exchange.md
      - Call a model from Fortran: fortran.md
      - Score saved predictions: predictions.md
      - Give a model a memory: state.md
      - Couple a model: coupled.md
      - Published networks: published.md
      - Time a model: speed.md
      - Find which inputs matter: ablation.md
      - Explain a model: explain.md
      - Bring your data: data.md
      - Coarse-grain a simulation: coarsening.md
      - Test on observations: campaigns.md
      - Add your own task: new-task.md
      - Add your own host: new-host.md
      - Work with large datasets: scale.md
      - Figures, tables and citations: papers.md
      - Run a class or a contest: contest.md
      - Publish the site: site.md
  - Explanation:
      - The problem: problem.md
      - How to read a result: reading-a-result.md
      - The online ranking: online.md
      - Offline metrics: metrics.md
      - The column tests: stability.md
      - The leaderboard: leaderboard.md
      - Baselines: baselines.md
      - The papers' claims: claims.md
      - Limits: limits.md
  - Reference:
      - Glossary: glossary.md
      - Tasks and datasets: tasks.md
      - The hosts: hosts.md
      - Models: models.md
      - Archives and importers: archives.md
      - File formats: formats.md
      - Python API: api.md
