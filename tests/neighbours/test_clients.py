"""The rows of docs/c-libraries.md for network clients, against servers on loopback."""

import pytest

pytestmark = pytest.mark.neighbour


def test_boto3_needs_a_thread_and_swallows_the_close(program):
    source = """
        import warnings
        from tests.neighbours.servers import *

        # boto3 leaves the socket of any failed download to the collector.
        warnings.filterwarnings("ignore", "unclosed <socket", ResourceWarning)

        def download(file):
            s3.download_fileobj("bucket", "key", file)
            returned.append(True)

        with serving(Http) as port:
            s3 = s3_client(port)
            returned = []
            with raises(CoroutineError, "thread=True"):
                list(chunks(download))
            pairs = list(zip(chunks(download, thread=True), chunks(download, thread=True)))
            print([b"".join(copy) == DATA for copy in zip(*pairs)])

            returned.clear()
            with chunks(download, thread=True) as early:
                next(early)
            print(returned)
            with raises(CoroutineError, "no result"):
                early.result()

            with pipe(lambda file: file.write(DATA), thread=True) as file:
                s3.upload_fileobj(file, "bucket", "key")
            print(Http.uploads == [DATA])
            s3.close()
    """
    assert program("boto3", source) == ["[True, True]", "[True]", "True"]


def test_pycurl_interleaves_and_closes_early(program):
    source = """
        import contextlib, pycurl
        from tests.neighbours.servers import *

        def fetch(emit):
            with contextlib.closing(pycurl.Curl()) as curl:
                curl.setopt(pycurl.URL, f"http://127.0.0.1:{port}/")
                curl.setopt(pycurl.WRITEFUNCTION, emit)
                try:
                    curl.perform()
                except (pycurl.error, GeneratorExit) as error:
                    print(type(error).__name__)

        with serving(Http) as port:
            older, newer = pull(fetch), pull(fetch)
            heads = next(older), next(newer)
            print([head + b"".join(rest) == DATA for head, rest in zip(heads, (older, newer))])
            for options in {}, {"stop": 0}:
                with pull(fetch, **options) as early:
                    next(early)
    """
    assert program("pycurl", source) == ["[True, True]", "GeneratorExit", "error"]


def test_ftplib_interleaves_and_an_early_close_leaves_it_a_reply_behind(program):
    source = """
        import contextlib, ftplib
        from tests.neighbours.servers import *

        def download(ftp):
            return pull(lambda emit: ftp.retrbinary("RETR file", emit))

        with serving(Ftp) as port, contextlib.ExitStack() as stack:
            one, two = (stack.enter_context(contextlib.closing(ftplib.FTP())) for _ in "12")
            one.connect("127.0.0.1", port), two.connect("127.0.0.1", port)
            older, newer = download(one), download(two)
            heads = next(older), next(newer)
            print([head + b"".join(rest) == DATA for head, rest in zip(heads, (older, newer))])
            with download(one) as early:
                next(early)
            print(one.sendcmd("NOOP"), two.sendcmd("NOOP"), sep=", ")
    """
    assert program("ftplib", source) == ["[True, True]", "226 transfer ended, 200 NOOP"]
