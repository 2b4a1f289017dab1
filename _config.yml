title: ipmbook
author: The ipmbook contributors
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [.*, _build, benchmarks, binder, data, ipmbook, notebooks, tests]
bibtex_bibfiles: [book/references.bib]

execute:
  execute_notebooks: cache  # book/_ext/run_pages.py fills it afresh.
  timeout: -1
  stderr_output: warn  # A stray warning from a cell fails the build.

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.autosummary
    - sphinx.ext.napoleon
    - sphinx.ext.viewcode
    - sphinx_codeautolink
    - sphinx_reredirects
    - sphinx-mathjax-offline
  local_extensions:
    buttons: book/_ext
    entries: book/_ext
    links: book/_ext
    run_pages: book/_ext
    solutions: book/_ext
    reports: book/_ext
  config:
    autodoc_member_order: bysource
    autodoc_typehints: none
    autosummary_generate: false
    bibtex_reference_style: author_year
    codeautolink_autodoc_inject: true
    codeautolink_concat_default: true
    codeautolink_global_preface: import ipmbook as ipm
    default_role: code
    html_context: {default_mode: auto}
    html_css_files: [book.css]
    html_static_path: [book/_static]
    napoleon_use_ivar: true
    napoleon_use_param: false
    napoleon_use_rtype: false
    nb_execution_show_tb: true
    nb_merge_streams: true
    # It cannot link names in an example that ends in a traceback of several lines.
    suppress_warnings: [myst.domains, codeautolink.match_block]
    redirects:  # Addresses that a released book had.
      book/api: reference/api.html
      book/architecture: reference/architecture.html
      book/benchmarks: reference/benchmarks.html
      book/census-to-growth-rate: foundations/census-to-growth-rate.html
      book/coming-from-r: how-to/coming-from-r.html
      book/data: reference/data.html
      book/density-dependence: foundations/density-dependence.html
      book/expressions: how-to/expressions.html
      book/formulas: how-to/formulas.html
      book/further-analyses: how-to/further-analyses.html
      book/glossary: reference/glossary.html
      book/integrated-models: integrated/integrated-models.html
      book/integrated-sheep: integrated/integrated-sheep.html
      book/integrated-swallows: integrated/integrated-swallows.html
      book/intervals: how-to/intervals.html
      book/life-cycles: how-to/life-cycles.html
      book/non-independent-rates: non-independent/non-independent-rates.html
      book/non-independent-sheep: non-independent/non-independent-sheep.html
      book/null-model: null-model/null-model.html
      book/padrino: how-to/padrino.html
      book/reading-a-census: how-to/reading-a-census.html
      book/references: reference/references.html
      book/regressions: how-to/regressions.html
      book/reproduction: audit/reproduction.html
      book/roe-deer: heterogeneity/roe-deer.html
      book/running: how-to/running.html
      book/saving: how-to/saving.html
      book/time-varying-rates: smooths/time-varying-rates.html
      book/transients: null-model/transients.html
      book/what-is-an-ipm: foundations/what-is-an-ipm.html
      book/your-own-species: foundations/your-own-species.html
