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
    - sphinx.ext.napoleon
    - sphinx-mathjax-offline
  local_extensions:
    buttons: book/_ext
    run_pages: book/_ext
    reports: book/_ext
  config:
    autodoc_member_order: bysource
    autodoc_typehints: none
    bibtex_reference_style: author_year
    default_role: code
    html_context: {default_mode: auto}
    html_css_files: [book.css]
    html_static_path: [book/_static]
    napoleon_use_ivar: true
    napoleon_use_param: false
    napoleon_use_rtype: false
    nb_execution_show_tb: true
    nb_merge_streams: true
