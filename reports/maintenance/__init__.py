"""Looking after a data folder: checking it, backing it up, restoring it, pruning it and rebuilding its database."""
