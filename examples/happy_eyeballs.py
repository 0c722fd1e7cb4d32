"""Begin on the next address when one fails or is slow, as `net.connect` does. The first wins."""

from stackful import net, tasks


def happy_eyeballs(attempts, delay):
    winners, errors = [], []

    def attempt(connect, failed):
        try:
            winners.append(connect())
            n.cancel()
        except OSError as error:
            errors.append(error)
            failed.set()

    with tasks.nursery() as n:
        for connect in attempts:
            failed = tasks.Event()
            n.start_soon(attempt, connect, failed)
            tasks.select(failed, timeout=delay)
    for runner_up in winners[1:]:
        runner_up.close()
    if not winners:
        raise ExceptionGroup("no address answered", errors)
    return winners[0]


def refuses():
    print("first address: refused")
    raise ConnectionRefusedError


def hangs():
    try:
        tasks.sleep(600)
    finally:
        print("second address: called off")


def answers():
    return net.connect("127.0.0.1", listener.port)


with net.listen(0) as listener, tasks.fail_after(30), tasks.nursery() as servers:
    servers.start_soon(net.serve, listener, lambda s: s.send_all(b"connected"), daemon=True)
    with happy_eyeballs([refuses, hangs, answers], delay=0.05) as stream:
        print("third address:", stream.makefile().read().decode())
