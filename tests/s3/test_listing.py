from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pytest

from s3.common import ODD_KEYS, etag, refused

both_versions = pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2"])


def fill(client, bucket, keys):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda key: client.put_object(Bucket=bucket, Key=key), keys))


def listed(client, operation, size, **arguments):
    pages = list(client.get_paginator(operation).paginate(PaginationConfig={"PageSize": size}, **arguments))
    assert all(len(page.get("Contents", []) + page.get("CommonPrefixes", [])) == size for page in pages[:-1])
    keys = [found["Key"] for page in pages for found in page.get("Contents", [])]
    return keys, [found["Prefix"] for page in pages for found in page.get("CommonPrefixes", [])]


@both_versions
def test_any_key_is_listed_intact_and_in_byte_order(client, bucket, operation):
    fill(client, bucket, ODD_KEYS)
    for size in 1, 1000:
        assert listed(client, operation, size, Bucket=bucket) == (sorted(ODD_KEYS, key=str.encode), [])
    assert listed(client, operation, 1, Bucket=bucket, Prefix="a+") == (["a+b"], [])
    assert listed(client, operation, 1, Bucket=bucket, Prefix="é/", Delimiter="語") == ([], ["é/日本語"])


@both_versions
def test_a_delimiter_rolls_keys_up_across_pages(client, bucket, operation):
    fill(client, bucket, ["a", "a/", "a/1", "a/2/x", "a/2/y", "a0", "b+ %/1", "b+ %/2", "c"])
    for size in 1, 2, 1000:
        assert listed(client, operation, size, Bucket=bucket, Delimiter="/") == (["a", "a0", "c"], ["a/", "b+ %/"])
        assert listed(client, operation, size, Bucket=bucket, Delimiter="/", Prefix="a/") == (["a/", "a/1"], ["a/2/"])


def test_a_listing_starts_after_its_marker(client, bucket):
    fill(client, bucket, "abd")
    for marker, rest in ("a", ["b", "d"]), ("c", ["d"]), ("d", []):
        assert listed(client, "list_objects", 1, Bucket=bucket, Marker=marker) == (rest, [])
        assert listed(client, "list_objects_v2", 1, Bucket=bucket, StartAfter=marker) == (rest, [])
    assert listed(client, "list_objects_v2", 1, Bucket=bucket, StartAfter="c", Prefix="a") == ([], [])


def test_a_page_has_at_most_a_thousand_keys(client, bucket):
    fill(client, bucket, [f"{number:04}" for number in range(1001)])
    first = client.list_objects_v2(Bucket=bucket, MaxKeys=5000)
    assert (first["KeyCount"], first["IsTruncated"]) == (1000, True)
    (last,) = client.list_objects_v2(Bucket=bucket, ContinuationToken=first["NextContinuationToken"])["Contents"]
    assert (last["Key"], last["Size"], last["ETag"]) == ("1000", 0, etag(b""))
    assert client.list_objects_v2(Bucket=bucket, MaxKeys=0)["KeyCount"] == 0


def test_keys_are_url_encoded_only_on_request(client, bucket, wire):
    key = "a+b %<&>é\r\n"
    fill(client, bucket, [key])
    for query, text in ("prefix=&delimiter=", key), ("encoding-type=url", "a%2Bb%20%25%3C%26%3E%C3%A9%0D%0A"):
        reply = wire.request("GET", f"/{bucket}?list-type=2&{query}")
        assert ElementTree.fromstring(reply.body).findtext("{*}Contents/{*}Key") == text


@pytest.mark.parametrize("arguments", [{"MaxKeys": -1}, {"ContinuationToken": "made up"}, {"EncodingType": "rot13"}])
def test_a_malformed_listing_is_refused(client, bucket, arguments):
    with refused("InvalidArgument"):
        client.list_objects_v2(Bucket=bucket, **arguments)


def test_each_object_is_listed_as_its_only_version(client, bucket):
    for key in "a b", "c/1", "c/2", "d":
        client.put_object(Bucket=bucket, Key=key)
    pages = list(client.get_paginator("list_object_versions").paginate(Bucket=bucket, Delimiter="/", MaxKeys=1))
    versions = [(each["Key"], each["VersionId"]) for page in pages for each in page.get("Versions", [])]
    assert (versions, pages[1]["CommonPrefixes"]) == ([("a b", "null"), ("d", "null")], [{"Prefix": "c/"}])
