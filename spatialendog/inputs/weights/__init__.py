"""From every form of W, and every file, to one sparse matrix with ids."""
