"""Real sources that never end by themselves.

Each takes a place to work in, and returns a pull of names and a function that causes one.
"""

import logging
import threading
from pathlib import Path

from stackful import pull

OPTIONS = {"thread": True, "prefetch": 16}


def files(folder):
    from watchdog.events import FileCreatedEvent, FileSystemEventHandler
    from watchdog.observers import Observer

    def watch(emit):
        handler = FileSystemEventHandler()
        handler.on_created = lambda event: emit(Path(event.src_path).name)
        observer.schedule(handler, folder, event_filter=[FileCreatedEvent])
        observer.start()
        emit("ready")
        observer.join()

    observer = Observer()
    names = pull(watch, stop=None, on_close=observer.stop, **OPTIONS)
    return names, lambda name: Path(folder, name).touch()


def messages(port):
    import paho.mqtt.client as mqtt

    def listen(emit):
        client.on_connect = lambda *_: client.subscribe("zoo", qos=1)
        client.on_subscribe = lambda *_: emit("ready")
        client.on_message = lambda client, data, message: emit(message.payload.decode())
        client.connect("127.0.0.1", port)
        client.loop_forever()

    def cause(name):
        sender = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        sender.connect("127.0.0.1", port)
        sending = sender.publish("zoo", name, qos=1)
        while not sending.is_published():
            sender.loop()
        sender.disconnect()

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    names = pull(listen, stop=None, on_close=client.disconnect, **OPTIONS)
    return names, cause


def records(logger_name):
    def listen(emit):
        handler = logging.Handler()
        handler.emit = lambda record: emit(record.getMessage())
        log.addHandler(handler)
        try:
            emit("ready")
            closed.wait()
        finally:
            log.removeHandler(handler)

    def cause(name):
        worker = threading.Thread(target=log.warning, args=(name,))
        worker.start()
        worker.join()

    log, closed = logging.getLogger(logger_name), threading.Event()
    return pull(listen, stop=None, on_close=closed.set, **OPTIONS), cause
