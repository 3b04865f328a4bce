import pytest

KEYS = ["a", "a/1", "a/2", "a/b/3", "a0", "b c+d%2F", "c/<&>\"'", "c//", "d\x01\r\n", "e/1", "é/ü", "😀", "z" * 1024]


def listed(s3, operation, size, **query):
    pages = list(s3.get_paginator(operation).paginate(**query, PaginationConfig={"PageSize": size}))
    assert all(len(page.get("Contents", []) + page.get("CommonPrefixes", [])) == size for page in pages[:-1])
    keys = [each["Key"] for page in pages for each in page.get("Contents", [])]
    return keys, [each["Prefix"] for page in pages for each in page.get("CommonPrefixes", [])]


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2"])
def test_any_legal_key_is_listed_intact_in_byte_order_at_any_page_size(s3, bucket, operation):
    for key in KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    ordered = sorted(KEYS, key=str.encode)
    for size in (1, 2, 1000):
        assert listed(s3, operation, size, Bucket=bucket) == (ordered, [])
        top = [key for key in ordered if "/" not in key]
        assert listed(s3, operation, size, Bucket=bucket, Delimiter="/") == (top, ["a/", "c/", "e/", "é/"])
        assert listed(s3, operation, size, Bucket=bucket, Delimiter="/", Prefix="a/") == (["a/1", "a/2"], ["a/b/"])
    assert all(s3.get_object(Bucket=bucket, Key=key)["Body"].read() == key.encode() for key in KEYS)


def test_where_a_listing_starts_and_what_it_refuses(s3, bucket, refused):
    for key in "abc":
        s3.put_object(Bucket=bucket, Key=key)
    assert listed(s3, "list_objects_v2", 1, Bucket=bucket, StartAfter="a") == (["b", "c"], [])
    assert listed(s3, "list_objects_v2", 1, Bucket=bucket, StartAfter="c", Prefix="a") == ([], [])
    assert s3.list_objects_v2(Bucket=bucket, MaxKeys=0)["KeyCount"] == 0
    for query in ({"ContinuationToken": "made up"}, {"MaxKeys": -1}):
        with refused("InvalidArgument"):
            s3.list_objects_v2(Bucket=bucket, **query)
    with refused("KeyTooLongError"):
        s3.put_object(Bucket=bucket, Key="z" * 1025)
