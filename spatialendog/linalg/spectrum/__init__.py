"""The eigenvalues and eigenvectors of W."""
