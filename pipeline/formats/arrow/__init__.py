"""Private. Impressions and outcomes as Arrow records and Parquet files."""
