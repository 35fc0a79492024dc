root: README
entries:
  - file: docs/first-analysis
    title: Start
    entries:
      - file: docs/ideas
      - file: docs/from-twotimescales
  - file: docs/guides
    subtrees:
      - caption: Every analysis
        entries:
          - file: docs/files
          - file: docs/data
          - file: docs/models
          - file: docs/covariates
          - file: docs/results
          - file: docs/figures
          - file: docs/reporting
          - file: docs/troubleshooting
      - caption: Other designs and questions
        entries:
          - file: docs/net-survival
          - file: docs/states
          - file: docs/state-rows
          - file: docs/intervals
          - file: docs/visits
          - file: docs/weights
          - file: docs/time-lost
          - file: docs/demography
      - caption: Other ways to work
        entries:
          - file: docs/workflow
          - file: docs/pymc
          - file: docs/command-line
  - file: notebooks/README
    entries:
      - glob: notebooks/[0-9]_*
      - glob: notebooks/[0-9][0-9]_*
  - file: docs/api
    title: Reference
    entries:
      - glob: docs/reference/*
  - file: docs/methods
    title: Methods
    entries:
      - file: docs/benchmarks
      - file: docs/limits
  - file: CHANGELOG
  - file: CONTRIBUTING
    entries:
      - file: docs/architecture
      - file: docs/file-format
