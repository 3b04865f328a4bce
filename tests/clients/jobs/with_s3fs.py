"""Files are written, appended to, sought in, moved and found."""

import random
import sys
from contextlib import suppress

import s3fs  # type: ignore[import-not-found]

bucket, files, body = sys.argv[1], s3fs.S3FileSystem(), random.randbytes(6 << 20)
files.pipe({f"{bucket}/set/{number} é.txt": b"%d" % number for number in range(20)})
with files.open(f"{bucket}/log", "wb") as file:
    file.write(body)
# It appends by copying the old object as the first part of a new one.
with files.open(f"{bucket}/log", "ab") as file:
    file.write(b"more")
with files.open(f"{bucket}/log") as file:
    file.seek(-10, 2)
    assert file.read() == body[-6:] + b"more"
with suppress(FileExistsError):
    files.pipe_file(f"{bucket}/log", b"usurper", mode="create")
assert files.cat(f"{bucket}/log") == body + b"more"

files.put_tags(f"{bucket}/log", {"kind": "log"})
assert files.get_tags(f"{bucket}/log") == {"kind": "log"}
files.copy(f"{bucket}/set", f"{bucket}/moved", recursive=True)
files.rm(f"{bucket}/set", recursive=True)
assert files.ls(bucket, refresh=True) == [f"{bucket}/log", f"{bucket}/moved"]
assert sorted(map(int, files.cat(f"{bucket}/moved/1*.txt").values())) == [1, *range(10, 20)]
files.rm(f"{bucket}/moved", recursive=True)
assert files.find(bucket) == [f"{bucket}/log"]
print("right")
