"""Private. Impressions and outcomes as Arrow records and Parquet files. Only this package imports pyarrow."""
