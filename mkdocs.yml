site_name: sdlps-gym
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [toc, tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., baselines, agents, scripts]
          options: { show_source: false, show_root_heading: true, filters: ["!^_", "!^model_"], merge_init_into_class: true }
nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/train-an-agent.md
      - guides/one-agent-for-all-servers.md
      - guides/bring-your-own-model.md
      - guides/add-a-policy.md
      - guides/a-changing-server.md
      - guides/overload.md
      - guides/bring-your-own-server.md
      - guides/a-language-model-server.md
      - guides/a-real-server.md
      - guides/measure-a-server.md
      - guides/run-on-a-cluster.md
  - Findings:
      - results.md
      - self-tuning.md
      - speed.md
  - Background:
      - methods.md
      - learning.md
      - architecture.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/environment.md
      - reference/evaluation.md
      - reference/baselines.md
      - reference/limiters.md
      - reference/gate.md
      - reference/benchmark.md
      - reference/suites-of-servers.md
      - reference/scenario-files.md
      - reference/tables.md
      - reference/formats.md
      - reference/limits.md
