"""The one model that decides the links: a joint fit of the series' cross-spectra.

`spectra` measures them, `model` and `tissue` state the model, and `descent` and `search` fit it.
`significance` holds the link test, `sizes` reads the gains and peaks, and `fit` joins them all.
"""
