# The hooks use the project's own environment, so their versions are those of `make test`.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, import-linter and pyright
        entry: make lint
        language: system
        types_or: [python, toml]
        pass_filenames: false
