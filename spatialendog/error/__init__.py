"""Models with spatially autoregressive errors, without and with a spatial lag of y."""
