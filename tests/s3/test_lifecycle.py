"""Lifecycle rules. Ages of days are tested in src/agent/expiry_tests.rs."""

from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from harness.wait import until
from s3.common import keys, read, refused

PAST = datetime(2020, 1, 1, tzinfo=UTC)
RULE = {"ID": "r", "Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 3}}


def configure(client, bucket, *rules):
    client.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": list(rules)})


def test_rules_come_back_as_given_and_end_with_their_bucket(client, bucket):
    abort = {"AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}}
    rules = [RULE, {"ID": "<&>", "Status": "Disabled", "Prefix": "é<", "Expiration": {"Date": PAST}, **abort}]
    for remove in client.delete_bucket_lifecycle, client.delete_bucket:
        configure(client, bucket, *rules)
        client.create_bucket(Bucket=bucket)
        assert client.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
        remove(Bucket=bucket)
        client.create_bucket(Bucket=bucket)
        with refused("NoSuchLifecycleConfiguration"):
            client.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_the_collector_deletes_what_is_due_and_reads_say_when_the_rest_is(client, bucket):
    for key in "due/1", "due/2", "kept", "tmp/k":
        client.put_object(Bucket=bucket, Key=key, Body=b"body")
    configure(client, bucket, RULE, RULE | {"ID": "due", "Filter": {"Prefix": "due/"}, "Expiration": {"Date": PAST}})
    until("objects to expire", lambda: keys(client, bucket) == ["kept", "tmp/k"])
    assert read(client, bucket, "tmp/k") == b"body"
    for call in client.head_object, client.get_object:
        reply = call(Bucket=bucket, Key="tmp/k")
        midnight = reply["LastModified"].astimezone(UTC).replace(hour=0, minute=0, second=0) + timedelta(days=4)
        assert reply["Expiration"] == f'expiry-date="{format_datetime(midnight, usegmt=True)}", rule-id="r"'
        assert "Expiration" not in call(Bucket=bucket, Key="kept")
    assert client.put_object(Bucket=bucket, Key="tmp/k", Body=b"")["Expiration"].endswith('rule-id="r"')


@pytest.mark.parametrize(
    ("code", "change"),
    [
        ("NotImplemented", {"Filter": {"Tag": {"Key": "a", "Value": "b"}}}),
        ("NotImplemented", {"Filter": {"And": {"Prefix": "a", "ObjectSizeLessThan": 9}}}),
        ("NotImplemented", {"Filter": {"ObjectSizeGreaterThan": 9}}),
        ("NotImplemented", {"Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}),
        ("NotImplemented", {"NoncurrentVersionExpiration": {"NoncurrentDays": 1}}),
        ("NotImplemented", {"Expiration": {"ExpiredObjectDeleteMarker": True}}),
        ("InvalidArgument", {"Expiration": {"Days": 0}}),
        ("InvalidArgument", {"Expiration": {"Days": -1}}),
        ("InvalidArgument", {"Expiration": {"Date": PAST + timedelta(hours=1)}}),
        ("InvalidArgument", {"AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 0}}),
        ("InvalidArgument", {"ID": "r"}),
        ("InvalidArgument", {"ID": "r" * 256}),
        ("InvalidRequest", {"Expiration": None}),
        ("MalformedXML", {"Expiration": {"Days": 1, "Date": PAST}}),
        ("MalformedXML", {"Status": "enabled"}),
        ("MalformedXML", {"Filter": None}),
        ("MalformedXML", {"Prefix": "other/"}),
    ],
)
def test_a_rule_that_would_not_be_kept_to_is_refused_with_all_others(client, bucket, code, change):
    configure(client, bucket, RULE)
    with refused(code):
        configure(client, bucket, RULE, {name: value for name, value in (RULE | {"ID": "2"} | change).items() if value})
    assert client.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == [RULE]


def test_a_bucket_takes_a_hundred_rules(client, bucket):
    rules = [RULE | {"ID": str(number), "Expiration": {"Days": 2**31 - 1}} for number in range(101)]
    with refused("MalformedXML"):
        configure(client, bucket, *rules)
    configure(client, bucket, *rules[1:])
    client.put_object(Bucket=bucket, Key="tmp/k", Body=b"body")
    assert read(client, bucket, "tmp/k") == b"body"


@pytest.mark.parametrize(
    ("scope", "days"),
    [
        ("<Prefix><![CDATA[tmp/]]></Prefix>", "9"),
        ("tmp/", "9"),
        ("<Prefix/>tmp/", "9"),
        ("<Prefix>a</Prefix>", "1,000"),
    ],
)
def test_xml_that_would_be_read_as_a_wider_rule_is_refused(wire, bucket, scope, days):
    def put(scope, days):
        rule = f"<Status>Enabled</Status><Filter>{scope}</Filter><Expiration><Days>{days}</Days></Expiration>"
        body = f"<?xml version='1.0'?>\n<LifecycleConfiguration>\n<Rule>{rule}</Rule></LifecycleConfiguration>"
        return wire.request("PUT", f"/{bucket}?lifecycle", body=body.encode())

    assert put("<Prefix>a > b</Prefix>", 9).status == 200
    assert put(scope, days).code == "MalformedXML"
