"""Graphs in tables: CSV, TSV and Parquet, read by pyarrow."""
