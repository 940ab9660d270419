"""What the estimators of several families share: the process, and the centring of scores."""
