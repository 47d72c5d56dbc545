"""The method: outliers, clustering, the container and its one decoder."""
