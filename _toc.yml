format: jb-book
root: book/index
parts:
  - caption: Foundations
    chapters:
      - file: book/what-is-an-ipm
      - file: book/census-to-growth-rate
  - caption: From the papers
    chapters:
      - file: book/time-varying-rates
      - file: book/non-independent-rates
      - file: book/non-independent-sheep
      - file: book/integrated-models
      - file: book/integrated-swallows
      - file: book/integrated-sheep
      - file: book/roe-deer
      - file: book/null-model
      - file: book/transients
  - caption: How to
    chapters:
      - file: book/reading-a-census
  - caption: Reference
    chapters:
      - file: book/api
      - file: book/data
      - file: book/benchmarks
      - file: book/references
