"""A partitioned Parquet table is written, and queried where it lies."""

import sys

import polars as pl

table, rows = f"s3://{sys.argv[1]}/table", range(200_000)
for day in range(3):
    frame = pl.DataFrame({"id": rows, "amount": [row * day % 1009 for row in rows]})
    frame.write_parquet(f"{table}/day={day}/0.parquet", row_group_size=20_000)

query = pl.scan_parquet(f"{table}/**/*.parquet", hive_partitioning=True).filter(
    pl.col("day") > 0, pl.col("id") >= 150_000
)
totals = query.group_by("day").agg(pl.col("amount").sum()).sort("day").collect()
assert totals.rows() == [(day, sum(row * day % 1009 for row in rows[150_000:])) for day in (1, 2)]
print("right")
