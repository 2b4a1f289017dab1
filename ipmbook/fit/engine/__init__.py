"""The one maximum-likelihood fitter, for every family, link and kind of term.

`components` turns terms into columns and priors, and `layout` arranges those as a sparse system.
`laplace` is the criterion, over the `likelihood` of the rows and the `further` parameters of their
sd and shape. `maximum` minimises it by `descent`, and reads off the estimates.
"""
