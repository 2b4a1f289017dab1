format: jb-book
root: book/index
parts:
  - caption: Foundations
    numbered: 1
    chapters:
      - file: book/foundations/what-is-an-ipm
      - file: book/foundations/census-to-growth-rate
      - file: book/foundations/density-dependence
      - file: book/foundations/your-own-species
  - caption: I. Years that differ
    numbered: 1
    chapters:
      - file: book/smooths/time-varying-rates
      - file: book/smooths/random-environments
  - caption: II. Rates that are not independent
    numbered: 1
    chapters:
      - file: book/non-independent/non-independent-rates
      - file: book/non-independent/non-independent-sheep
  - caption: III. Individuals and counts
    numbered: 1
    chapters:
      - file: book/integrated/integrated-models
      - file: book/integrated/demographic-chance
      - file: book/integrated/what-counts-add
      - file: book/integrated/integrated-swallows
      - file: book/integrated/laying-dates
      - file: book/integrated/integrated-sheep
  - caption: IV. Unmeasured differences
    numbered: 1
    chapters:
      - file: book/heterogeneity/roe-deer
      - file: book/heterogeneity/individual-quality
  - caption: V. Comparing species
    numbered: 1
    chapters:
      - file: book/null-model/life-histories
      - file: book/null-model/null-model
      - file: book/null-model/transients
      - file: book/null-model/predicting-transients
  - caption: Do the papers hold?
    chapters:
      - file: book/audit/reproduction
      - file: book/audit/audit-smooths
      - file: book/audit/audit-non-independent
      - file: book/audit/audit-integrated
      - file: book/audit/audit-roe-deer
      - file: book/audit/audit-null-model
      - file: book/audit/audit-transients
  - caption: How to
    chapters:
      - file: book/how-to/coming-from-r
      - file: book/how-to/defaults
      - file: book/how-to/reading-a-census
      - file: book/how-to/formulas
      - file: book/how-to/regressions
      - file: book/how-to/life-cycles
      - file: book/how-to/expressions
      - file: book/how-to/padrino
      - file: book/how-to/intervals
      - file: book/how-to/further-analyses
      - file: book/how-to/recoveries
      - file: book/how-to/saving
      - file: book/how-to/running
  - caption: Reference
    chapters:
      - file: book/reference/api
        sections:
          - file: book/reference/api-models
          - file: book/reference/api-fitting
          - file: book/reference/api-bayesian
          - file: book/reference/api-growth
          - file: book/reference/api-perturbation
          - file: book/reference/api-time
          - file: book/reference/api-checks
          - file: book/reference/api-figures
          - file: book/reference/api-files
          - file: book/reference/api-datasets
          - file: book/reference/api-studies
          - file: book/reference/api-errors
      - file: book/reference/glossary
      - file: book/reference/limits
      - file: book/reference/data
      - file: book/reference/benchmarks
      - file: book/reference/architecture
      - file: book/reference/references
