"""Text, spreadsheet and Parquet tables, read as people save them."""
