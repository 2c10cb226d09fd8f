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
  - Start here: index.md
  - The environment:
      - model.md
      - reference/environment.md
      - reference/scenario-files.md
      - guides/your-own-cost.md
      - guides/overload.md
  - Baselines:
      - reference/baselines.md
      - methods.md
      - reference/limiters.md
      - self-tuning.md
  - Training:
      - guides/train-an-agent.md
      - guides/bring-your-own-model.md
      - learning.md
      - guides/one-agent-for-all-servers.md
  - Benchmark:
      - results.md
      - guides/add-a-policy.md
      - reference/evaluation.md
      - reference/benchmark.md
      - reference/suites-of-servers.md
      - guides/run-on-a-cluster.md
  - Real servers:
      - guides/bring-your-own-server.md
      - guides/a-language-model-server.md
      - reference/tables.md
      - guides/a-real-server.md
      - reference/gate.md
      - guides/measure-a-server.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/formats.md
      - reference/limits.md
      - speed.md
      - architecture.md
