"""The one solver of nonlinear boundary-value problems: travelling waves, wave trains and steady states.

`equations` says what it needs to know. `search` finds a first solution by `newton`, on the `collocation` equations.
`following` carries that to other parameters in `stages`, `family` takes it round folds, and `parametric` makes it a
differentiable function of the parameters. It all runs on the host, but for the derivatives.
"""
