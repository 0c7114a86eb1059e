"""The toolkit from which matrix-normal models are built."""
