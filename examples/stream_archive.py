"""Send a zip file in pieces as it is being written, with no temporary file."""

import io
import zipfile

from stackful import chunks


def write_archive(file):
    with zipfile.ZipFile(file, "w") as archive:
        for name in ("a.txt", "b.txt"):
            archive.writestr(name, name * 1000)


received = io.BytesIO()
for chunk in chunks(write_archive, size=4096):
    print("sending", len(chunk), "bytes")
    received.write(chunk)
print(zipfile.ZipFile(received).namelist())
