"""What a fit assumes about its errors: independent, clustered or spatially correlated."""
