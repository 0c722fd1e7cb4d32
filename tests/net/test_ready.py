import asyncio
import os
import socket
import time

import pytest

from stackful import CoroutineError, net, tasks
from stackful.net._ready import Watch
from tests.net.peers import CLOSED, CLOSED_TEXT, beside, socket_pair, tcp_pair
from tests.support import WINDOWS, on_thread, other_loop, run_script, unix_only


@pytest.fixture
def pipe():
    reader, writer = os.pipe()
    with open(reader, "rb", 0) as reader, open(writer, "wb", 0) as writer:
        yield reader, writer


def test_a_standard_socket_is_waited_for_both_ways_and_still_blocks(run):
    def main():
        with tasks.nursery() as n:
            waiting = [n.start_soon(net.wait_readable, file) for file in (near, near.fileno())]
            net.wait_writable(near)
            tasks.sleep(0.005)
            assert not any(task.done for task in waiting)
            far.send(b"x")
        with beside(lambda: (time.sleep(0.01), far.send(b"y"))):
            return near.recv(1), near.recv(1)

    near, far = socket.socketpair()
    with near, far:
        assert run(main) == (b"x", b"y")


@pytest.mark.skipif(not WINDOWS, reason="only Windows cannot wait for a pipe")
def test_a_pipe_is_refused_with_advice(run, pipe):
    with pytest.raises(OSError, match="read a pipe in to_thread"):
        run(lambda: net.wait_readable(pipe[0]))


@unix_only("waiting on a pipe")
def test_all_who_wait_to_read_wake_when_data_comes_and_the_mode_is_left_alone(run, pipe):
    def main():
        with tasks.nursery() as n:
            waiting = [n.start_soon(net.wait_readable, file) for file in (reader, reader.fileno())]
            tasks.sleep(0.005)
            assert not any(task.done for task in waiting)
            writer.write(b"x")

    reader, writer = pipe
    run(main)
    assert os.get_blocking(reader.fileno())


@unix_only("waiting on a pipe")
def test_a_wait_to_write_ends_when_there_is_room_and_can_be_cancelled(run, pipe):
    def main():
        while writer.write(bytes(65536)):
            pass
        with tasks.move_on_after(0.005) as scope:
            net.wait_writable(writer)
        tasks.gather(lambda: net.wait_writable(writer), lambda: reader.read(1 << 20))
        return scope.cancelled_caught, writer.write(b"x")

    reader, writer = pipe
    os.set_blocking(writer.fileno(), False)
    assert run(main) == (True, 1)


def test_a_descriptor_may_be_closed_and_its_number_used_again_straight_after_a_wait(run):
    def main():
        numbers = set()
        for _ in range(3):
            near, far = socket.socketpair()
            with near, far, tasks.nursery() as n:
                n.start_soon(far.send, b"x")
                net.wait_readable(near)
                numbers.add(near.fileno())
        return len(numbers)

    assert run(main) in ([1, 2] if WINDOWS else [1])  # there the selector thread may take one


@unix_only("waiting on a regular file")
def test_a_regular_file_is_ready_but_a_cancellation_comes_first(run):
    def main():
        with open(__file__, "rb") as file:
            net.wait_readable(file)
            with tasks.move_on_after(0) as scope:
                net.wait_readable(file)
        return scope.cancelled_caught

    assert run(main)


def test_closing_a_socket_ends_a_wait_for_its_number(run):
    def main():
        with socket_pair() as (near, _), tasks.supervisor() as s:
            waiting = s.start_soon(net.wait_readable, near.fileno())
            tasks.checkpoint()
            near.close()
            return waiting.exception().errno

    assert run(main) == CLOSED


def test_misuse_is_refused(run, pipe):
    with pytest.raises(TypeError, match="fileno"):
        run(lambda: net.wait_readable("name"))
    with pytest.raises(OSError, match=CLOSED_TEXT):
        run(lambda: net.wait_writable(-1))
    with pytest.raises(CoroutineError, match=r"tasks\.run"):
        net.wait_readable(pipe[0])


@unix_only("fork")
def test_a_forked_child_that_closes_everything_leaves_the_parent_undisturbed(request):
    loop = request.node.callspec.id
    script = f"""
        import os, ssl, trustme, warnings, {loop}
        from stackful import net, tasks
        from tests.net.peers import socket_pair, stream_pair

        warnings.simplefilter("ignore", DeprecationWarning)  # forking beside threads
        server, client = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context()
        authority = trustme.CA()
        authority.issue_cert("127.0.0.1").configure_cert(server)
        authority.configure_trust(client)

        def main():
            with (
                tasks.fail_after(30), socket_pair() as (a, b), stream_pair() as (c, d),
                stream_pair((server, client)) as (e, f), net.listen(0) as listener,
                tasks.nursery() as n,
            ):
                waiting = [n.start_soon(get, 9) for get in (a.recv, c.receive, e.receive)]
                accepting = n.start_soon(listener.accept)
                tasks.sleep(0.01)
                c.send_all(b"unread")
                if (child := os.fork()) == 0:
                    os.close(b.detach())
                    for each in (a, c, d, e, f, listener):
                        each.close()
                    os._exit(0)
                print(os.waitpid(child, 0)[1], os.get_blocking(b.fileno()), d.receive())
                b.sendall(b"1"), d.send_all(b"2"), f.send_all(b"3")
                with net.connect("127.0.0.1", listener.port), accepting.result():
                    print(*(task.result() for task in waiting))

        tasks.run(main, loop_factory={loop}.new_event_loop)
    """
    assert run_script(script) == ["0 False b'unread'", "b'1' b'2' b'3'"]


@unix_only("uvloop")
@pytest.mark.parametrize("level", ["stream", "socket"])
@pytest.mark.parametrize("run", [other_loop], ids=["uvloop"], indirect=True)
def test_no_task_runs_while_libuv_points_into_the_c_stack(level):
    import uvloop

    class Loop(uvloop.Loop):
        calling_back = False

        def add_reader(self, fd, callback):
            def noted():
                self.calling_back = True
                callback()
                self.calling_back = False

            super().add_reader(fd, noted)

    def greet(stream):
        tasks.sleep(0.01)
        stream.send_all(b"x")

    def main():
        with net.listen(0) as listener, tasks.nursery() as n:
            n.start_soon(net.serve, listener, greet, daemon=True)
            address = "127.0.0.1", listener.port
            with (
                net.connect(*address) if level == "stream" else net.create_connection(address) as c
            ):
                data = c.receive() if level == "stream" else c.recv(1)
                return data, loop.calling_back

    loop = Loop()
    assert tasks.run(main, loop_factory=lambda: loop) == (b"x", False)


def after_a_wait(near, far):
    """Have `near` wait for a byte, so that its registration with the loop may stay."""
    with tasks.nursery() as n:
        n.start_soon(far.send, b"x")
        assert near.recv(1) == b"x"


def is_watched(fd):
    """Tell whether the loop has a reader for a descriptor, and remove that."""
    return not WINDOWS and bool(asyncio.get_running_loop().remove_reader(fd))


def test_data_that_nobody_waits_for_does_not_keep_the_loop_awake(run, monkeypatch):
    def main():
        with socket_pair() as (near, far):
            after_a_wait(near, far)
            far.send(b"unread")
            for _ in range(20):
                tasks.await_(asyncio.sleep(0))
            return near.recv(10)

    fired, fire = [], Watch.fire
    monkeypatch.setattr(Watch, "fire", lambda watch: (fired.append(watch), fire(watch)))
    assert (run(main), len(fired) <= 2) == (b"unread", True)


@pytest.mark.parametrize("end", ["close", "detach", "drop", "close on a thread"])
def test_no_registration_outlives_its_socket(run, end):
    def main():
        near, far = tcp_pair()
        with far:
            after_a_wait(near, far)
            fd = near.fileno()
            if end == "drop":
                with pytest.warns(ResourceWarning, match="unclosed"):
                    del near
            elif end == "detach":
                socket.close(near.detach())
            else:
                near.close() if end == "close" else tasks.to_thread(near.close)
            return is_watched(fd), tasks.to_thread(far.recv, 1)

    assert run(main) == (False, b"")


def test_another_thread_can_close_it_while_the_loop_stands_still_between_blocks():
    def main():
        near, far = tcp_pair()
        with far:
            after_a_wait(near, far)
            on_thread(near.close)
            far.settimeout(30)
            return far.recv(1)

    assert on_thread(main) == b""


@pytest.mark.parametrize("data_first", [False, True])
def test_it_may_go_to_asyncio_and_come_back(run, data_first):
    def main():
        loop = asyncio.get_running_loop()
        near, far = tcp_pair()
        with near, far, tasks.nursery() as n:
            after_a_wait(near, far)
            near.setblocking(False)
            n.start_soon(far.send, b"theirs")
            assert tasks.await_(loop.sock_recv(near, 10)) == b"theirs"
            near.setblocking(True)
            after_a_wait(near, far)
            if data_first:
                far.send(b"transport's")
            reader, writer = tasks.await_(asyncio.open_connection(sock=near))
            if not data_first:
                n.start_soon(far.send, b"transport's")
            assert tasks.await_(reader.readexactly(11)) == b"transport's"
            writer.close()
            tasks.await_(writer.wait_closed())

    run(main)


@unix_only("add_reader on its default loop")
def test_a_reader_that_has_taken_its_place_outlives_the_block():
    def watch():
        after_a_wait(near, far)
        asyncio.get_running_loop().add_reader(near, readable.set)

    def main():
        tasks.gather(watch)
        far.send(b"x")
        with tasks.fail_after(30):
            assert tasks.await_(readable.wait())
        return tasks.gather(lambda: is_watched(near))

    readable = asyncio.Event()
    with socket_pair() as (near, far):
        assert on_thread(main) == [True]


@pytest.mark.parametrize(
    "close", [net.Socket.close, lambda sock: socket.close(sock.detach())], ids=["close", "detach"]
)
def test_another_thread_can_end_an_idle_socket_while_the_loops_thread_is_busy(run, close):
    def main():
        near, far = socket.socketpair()
        with net.Socket(fileno=near.detach()) as ours, far:
            tasks.gather(lambda: ours.recv(1), lambda: far.send(b"x"))
            on_thread(close, ours)
            far.settimeout(30)
            assert far.recv(1) == b""
        near, far = socket.socketpair()  # these take the same numbers
        with near, far:
            near.setblocking(False)
            receive = asyncio.get_running_loop().sock_recv(near, 1)
            return tasks.gather(lambda: tasks.await_(receive), lambda: far.send(b"y"))[0]

    assert run(main) == b"y"
