"""The S3 interface, as its clients see it."""
