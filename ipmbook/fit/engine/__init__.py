"""The one maximum-likelihood fitter, for every family, link and kind of term.

`layout` places the coefficients of a formula's components, and `system` is their sparse matrix.
`laplace` is the criterion, over the `likelihood` of the rows and the `further` parameters of their
sd and shape. `search` minimises it by `descent`, and `maximum` reads off the estimates.
"""
